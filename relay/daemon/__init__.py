"""The running process: supervision, reload, the control socket and systemd."""
