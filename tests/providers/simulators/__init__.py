"""One server per provider, on loopback, that refuses what the provider's document refuses."""
