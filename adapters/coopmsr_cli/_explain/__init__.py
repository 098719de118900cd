"""`coopmsr explain`: what each construction's repairs cost, with no server and no config."""
