"""What the bot says. A view turns a result into a Screen, and does nothing else."""
