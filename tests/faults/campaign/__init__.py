"""The fault campaign: traffic and faults against the real service, then the exchanges' books against ours and the chat.

python -m tests.faults.campaign --database postgres --replicas 2 --alerts 2000 --kills 20 --seed 1
"""
