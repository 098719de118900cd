"""What users do with one object: put, get, rm, ls and multipart uploads."""
