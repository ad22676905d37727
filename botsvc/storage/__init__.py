"""The tables, and a repository for each subject. Repositories are functions of a connection."""
