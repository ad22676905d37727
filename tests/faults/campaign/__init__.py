"""The fault campaign: runs traffic and faults against real service processes, then checks the guarantees.

`run` drives it, in the setup that `environment` builds. `alerts`, `chat_users`, `hand_trades` and `market` make the
traffic, and `rough_books`, `faults` and `crashes` disrupt it. `checker` then compares the exchanges' orders (`record`)
and prices (`price_history`) with the service's database and chats (`service_data`). It uses `holdings` for what each
hook really held, and `exit_checks` and `profit_check` for what became of that. `sabotage` breaks the service's
safeguards, to show that each check can fail.

    python -m tests.faults.campaign --database postgres --replicas 2 --alerts 2000 --kills 20 --seed 1
"""
