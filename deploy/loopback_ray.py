"""The `ray` command, for a head or a worker that listens on loopback alone.

Ray keeps to loopback only in its single-node mode, in which `ray start --address` is refused. So the node's processes
run in that mode, and only this command does not.
"""

import os

if __name__ == "__main__":
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"

    from ray._private import ray_constants, services
    from ray.scripts.scripts import main

    ray_constants.ENABLE_RAY_CLUSTER = True
    services.get_node_ip_address = lambda address=None: "127.0.0.1"
    main()
