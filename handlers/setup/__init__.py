"""`botsvc setup`: asks for the settings, checks them, and writes `.env`.

`command` has the flags, and `steps` runs the questions in `bot` and `server`. `answers` holds the values, `env_file`
edits the file, and `telegram` is a small Bot API client.
"""
