"""`relay demo`: a simulated feed, and the real daemon on a temporary state directory."""
