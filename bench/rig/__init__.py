"""One trial: a feed, a contender, a broker and a counter, each in its own process."""
