"""The measurements. Each part starts its own servers, whose runs take turns."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext

from harness import BenchError, Samples, turns
from servers import STREAMS, Etcd, Idle, Pangolin, Redis, Rig, Server, Shape, both_builds

MANY_UNARY = Shape(lanes=64, batch=1)
LATENCY_RATE = 10_000
REPAIR_RATE = 1000
IDLE_WATCHES = 1000
MOST_INSERTS_A_SECOND = 2_000_000  # sizes a pool


def race(rig: Rig, servers: Mapping[str, Server], work: str, verb: str, shape: Shape) -> Samples:
    for name, server in turns(rig.rounds, servers):
        yield f"{work}/{name}", server.throughput(verb, shape)


def puts_and_gets(rig: Rig, servers: Mapping[str, Server], work: str, shape: Shape) -> Samples:
    for verb in ("put", "get"):
        yield from race(rig, servers, f"{work} {verb}", verb, shape)


def all_in_memory(stack: ExitStack, rig: Rig) -> dict[str, Server]:
    return {**both_builds(stack, rig), "Redis": Redis(stack, rig),
            "etcd": Etcd(stack, rig), "idle gRPC": Idle(stack, rig)}


def pipeline(stack: ExitStack, rig: Rig) -> Samples:
    return puts_and_gets(rig, all_in_memory(stack, rig), "pipeline", STREAMS)


def unary(stack: ExitStack, rig: Rig) -> Samples:
    return puts_and_gets(rig, all_in_memory(stack, rig), "unary", MANY_UNARY)


def patterns(stack: ExitStack, rig: Rig) -> Samples:
    servers = both_builds(stack, rig)
    for work, workload, distribution in (("zipfian put", "put", "zipfian"),
                                         ("zipfian get", "get", "zipfian"),
                                         ("scan", "e", "uniform")):
        for name, server in turns(rig.rounds, servers):
            report = server.bench(rig.seconds, "--workload", workload,
                                  "--distribution", distribution)
            yield f"{work}/{name}", report["operations_per_second"]


def ttl(stack: ExitStack, rig: Rig) -> Samples:
    # Long enough for more than a second's worth to pile up, if freeing falls behind.
    seconds = 3 * rig.seconds
    server = Pangolin(stack, rig, spare_keys=int(seconds * MOST_INSERTS_A_SECOND))
    # The first stream pays for the pool's page faults.
    server.insert(seconds, "0")
    for name, life in turns(rig.rounds, {"plain": "0", "ttl": "200ms"}):
        report = server.insert(seconds, life)
        yield f"insert/{name}", report["per_second"]
        yield f"stored/{name}", report["most_keys_added"] / report["per_second"]
        yield f"slowest/{name}", report["max_millis"]


def scrub(stack: ExitStack, rig: Rig) -> Samples:
    servers = {"on": Pangolin(stack, rig),
               "off": Pangolin(stack, rig, flags=("--scrub-interval", "0"))}
    return puts_and_gets(rig, servers, "scrub", STREAMS)


def repair(stack: ExitStack, rig: Rig) -> Samples:
    server = Pangolin(stack, rig, flags=("--allow-fault-injection",))
    for name, flags in turns(rig.rounds, {"quiet": (), "busy": ("--repair-rate", REPAIR_RATE)}):
        before = server.repaired()
        report = server.bench(2 * rig.seconds, "--workload", "a", "--distribution", "uniform",
                              "--unary", "--rate", LATENCY_RATE, *flags)
        if server.repaired() - before < report["repairs"]:
            raise BenchError("the daemon repaired fewer faults than were injected")
        yield f"p99/{name}", report["p99_micros"]
        yield f"repairs/{name}", report["repairs"] / report["seconds"]


def watch(stack: ExitStack, rig: Rig) -> Samples:
    plain = Pangolin(stack, rig)
    servers = {"plain": plain, "history": Pangolin(stack, rig, flags=("--history", "64MiB")),
               "idle": plain}
    for name, server in turns(rig.rounds, servers):
        with server.watched(IDLE_WATCHES) if name == "idle" else nullcontext() as end:
            # Until its buffer is full, or it has noticed that nobody watches any more.
            server.throughput("put", STREAMS, rig.seconds / 2)
            yield f"watch put/{name}", server.throughput("put", STREAMS)
            if end and end()[0] != 0:
                raise BenchError("an idle watch was given a change")
    for name, server in turns(rig.rounds, {"Pangolin": plain, "etcd": Etcd(stack, rig)}):
        with server.watched() as end:
            yield f"watched put/{name}", server.throughput("put", STREAMS)
            yield f"changes/{name}", end()[1]


def memory_without_cache(rig: Rig, keys: int) -> int:
    with ExitStack() as stack:
        server = Pangolin(stack, rig, keys=keys, flags=("--cache", "0"))
        for verb in ("put", "get"):
            server.throughput(verb, STREAMS)
        return server.anonymous_bytes()


def scale(stack: ExitStack, rig: Rig) -> Samples:
    yield "uncached/small", memory_without_cache(rig, rig.keys)
    yield "uncached/large", memory_without_cache(rig, 10 * rig.keys)
    large = both_builds(stack, rig, keys=10 * rig.keys)
    servers = {"small": Pangolin(stack, rig), "large": large["Pangolin"]}
    for verb in ("put", "get"):
        cases = {f"small {verb}/Pangolin": servers["small"],
                 **{f"large {verb}/{name}": server for name, server in large.items()}}
        for case, server in turns(rig.rounds, cases):
            yield case, server.throughput(verb, STREAMS)
    for name, server in servers.items():
        yield f"memory/{name}", server.anonymous_bytes()
        yield f"keys/{name}", server.keys
    for name, server in turns(rig.rounds, servers):
        gone, answered = server.crash_and_restart(rig.seconds / 4)
        yield f"exit/{name}", 1000 * gone
        yield f"restart/{name}", 1000 * answered


PARTS: dict[str, Callable[[ExitStack, Rig], Samples]] = {
    part.__name__: part for part in (pipeline, unary, patterns, ttl, watch, scrub, repair, scale)}
