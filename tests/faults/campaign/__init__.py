"""The fault campaign: runs traffic and faults against real service processes, then checks the guarantees.

`run` drives it, in the setup that `environment` builds. `alerts`, `chat_users` and `market` make the traffic, and
`faults` and `crashes` disrupt it. `checker` then compares the exchanges' orders (`record`) with the service's database
and chats (`service_data`).

    python -m tests.faults.campaign --database postgres --replicas 2 --alerts 2000 --kills 20 --seed 1
"""
