"""The leaderboards, and the figure of when learning beats a plan."""
