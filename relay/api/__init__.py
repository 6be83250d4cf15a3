"""What a plugin is written against. The public names are re-exported by `relay`."""
