"""One reader for each mesh format. Each turns a file into `Contents`, on one rank."""
