"""What `repair` and `gc` do in a folder, after damage or a crash."""
