"""`botsvc demo`, which runs the unmodified service against simulated exchanges and Telegram.

`environment` starts the simulators and the service, `tour` plays a scripted session, and `command` runs the tour and
then serves a chat page. This package imports `botsvc.sandbox`, and starts the service through `handlers.app`.
"""
