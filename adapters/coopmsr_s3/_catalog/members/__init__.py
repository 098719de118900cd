"""The nodes as members of one store: who answers, who each is, and whose word counts."""
