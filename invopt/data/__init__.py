"""Tables and measurements."""
