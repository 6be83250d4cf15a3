"""What runs as a peer, each in a process of its own. They import nothing from the harness."""
