"""The S3 store on a real SeaweedFS, which shares this machine. It needs 40 GB of temporary space.

python -m benchmarks.store [repair] [requests] [dispatch] [memory] [listing] [ranges] [folders]
                           [gateway] [slow] [index] [minio] [heal] [counts] [late] [puts] [lookups]
                           [conditions] [pool] [changes]
"""

import argparse
from pathlib import Path

from benchmarks.machine import machine
from benchmarks.store import (
    access,
    beside_minio,
    conditions,
    folder_node,
    gateway,
    overhead,
    pool,
    puts,
    repair_time,
    sick_node,
    size,
    slow_clients,
)


def main() -> None:
    parts = {
        "repair": lambda: repair_time.compare(
            options.only, options.rate, options.pairs, options.scale, options.chart
        ),
        "requests": overhead.requests,
        "dispatch": overhead.dispatch,
        "memory": size.memory,
        "listing": size.listing,
        "lookups": size.lookups,
        "ranges": access.ranges,
        "folders": access.folders,
        "gateway": gateway.speed,
        "slow": slow_clients.compare,
        "index": folder_node.scaling,
        "minio": lambda: beside_minio.speed(options.sizes),
        "counts": sick_node.requests,
        "late": sick_node.lateness,
        "heal": beside_minio.rebuilding,
        "puts": lambda: puts.costs(options.rate),
        "conditions": conditions.compare,
        "pool": lambda: pool.rebuilding(
            options.node_rate, options.scale, ["rs", "mesh", "compact"]
        ),
        "changes": pool.changes,
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--rate", type=float, default=62.5e6, help="of the link, bytes a second")
    parser.add_argument("--node-rate", type=float, default=1.5e6, help="of each node of a pool")
    parser.add_argument("--only", default=repair_time.QUICK, help="a pattern of repair's rows")
    parser.add_argument("--all", action="store_const", const="", dest="only", help="every row")
    parser.add_argument("--sizes", default="", help="a pattern of the sizes to time beside MinIO")
    parser.add_argument("--pairs", type=int, default=5, help="how many to time for each row")
    parser.add_argument("--scale", type=int, default=1, help="multiplies the objects of a job")
    parser.add_argument("--chart", type=Path, help="draw repair at 8+4 to this SVG or PNG file")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    print(machine())
    for name in options.parts or parts:
        parts[name]()
        print(flush=True)


if __name__ == "__main__":
    main()
