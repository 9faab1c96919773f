"""The script that `invopt new` copies."""
