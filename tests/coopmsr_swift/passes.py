"""A reconstructor that makes a pass when it is told to: passes MODULE SOCKET ARGUMENT...

It is run by launch.py. A start for each pass would take most of a history's time.
"""

import json
import random
import sys


def main():
    from launch import run
    from swift.obj import reconstructor

    _, module, descriptor, *sys.argv[1:] = sys.argv
    usual_partners = reconstructor._get_partners

    def everyone(index, nodes):
        return [node for node in nodes if node["index"] != index]

    def obey(daemon, **options):
        with open(int(descriptor), "r+b", buffering=0) as orders:
            for order in orders:
                device, seed, everyone_is_a_partner = json.loads(order)
                random.seed(seed)  # Swift shuffles its jobs, and samples the nodes for a tombstone
                reconstructor._get_partners = everyone if everyone_is_a_partner else usual_partners
                daemon.run_once(devices=device)
                orders.write(b"done\n")

    reconstructor.ObjectReconstructor.run_forever = obey
    run(module)
