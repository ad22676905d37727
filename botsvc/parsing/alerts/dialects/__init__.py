"""One parser for each alert format.

`native` parses the service's own JSON format. `three_commas`, `openalgo`, `traderspost`, `octobot` and
`strategy_message` each detect another format (`matches`) and translate it into the native one (`read`). `lines` parses
chat commands that are sent as alerts. The other modules hold what these share. They may import `json_body`,
`botsvc.parsing.chat` and the shared parsers.
"""
