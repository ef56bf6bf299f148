"""The measurements. Each part starts its own servers, whose runs take turns."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack
from typing import TypeVar

from servers import BenchError, Etcd, Idle, Pangolin, Redis, Rig, Server, Shape

# "WORK/WHO", and one sample of it.
Samples = Iterator[tuple[str, float]]
Contestant = TypeVar("Contestant")

STREAMS = Shape(lanes=4, batch=64)
MANY_UNARY = Shape(lanes=64, batch=1)
ONE_CLIENT = Shape(lanes=1, batch=1)
LATENCY_RATE = 10_000
REPAIR_RATE = 1000


def turns(rig: Rig, entries: Mapping[str, Contestant]) -> Iterator[tuple[str, Contestant]]:
    """Each round goes the other way, so that a drift in the machine favours nobody."""
    order = list(entries.items())
    for _ in range(rig.rounds):
        yield from order
        order.reverse()


def race(rig: Rig, servers: Mapping[str, Server], work: str, verb: str, shape: Shape) -> Samples:
    for name, server in turns(rig, servers):
        yield f"{work}/{name}", server.throughput(verb, shape)


def puts_and_gets(rig: Rig, servers: Mapping[str, Server], work: str, shape: Shape) -> Samples:
    for verb in ("put", "get"):
        yield from race(rig, servers, f"{work} {verb}", verb, shape)


def all_in_memory(stack: ExitStack, rig: Rig) -> dict[str, Server]:
    return {"Pangolin": Pangolin(stack, rig, rig.pmem), "Redis": Redis(stack, rig, rig.pmem),
            "etcd": Etcd(stack, rig, rig.pmem), "idle gRPC": Idle(stack, rig, rig.pmem)}


def pipeline(stack: ExitStack, rig: Rig) -> Samples:
    return puts_and_gets(rig, all_in_memory(stack, rig), "pipeline", STREAMS)


def unary(stack: ExitStack, rig: Rig) -> Samples:
    return puts_and_gets(rig, all_in_memory(stack, rig), "unary", MANY_UNARY)


def disk(stack: ExitStack, rig: Rig) -> Samples:
    servers = {"Pangolin": Pangolin(stack, rig, rig.disk, emulate=False),
               "Redis": Redis(stack, rig, rig.disk), "etcd": Etcd(stack, rig, rig.disk)}
    yield from race(rig, servers, "disk one", "put", ONE_CLIENT)
    yield from race(rig, servers, "disk streams", "put", STREAMS)


def scrub(stack: ExitStack, rig: Rig) -> Samples:
    servers = {"on": Pangolin(stack, rig, rig.pmem),
               "off": Pangolin(stack, rig, rig.pmem, flags=("--scrub-interval", "0"))}
    return puts_and_gets(rig, servers, "scrub", STREAMS)


def repair(stack: ExitStack, rig: Rig) -> Samples:
    server = Pangolin(stack, rig, rig.pmem, flags=("--allow-fault-injection",))
    for name, flags in turns(rig, {"quiet": (), "busy": ("--repair-rate", REPAIR_RATE)}):
        before = server.repaired()
        report = server.bench(2 * rig.seconds, "--workload", "a", "--unary",
                              "--rate", LATENCY_RATE, *flags)
        if server.repaired() - before < report["repairs"]:
            raise BenchError("the daemon repaired fewer faults than were injected")
        yield f"p99/{name}", report["p99_micros"]
        yield f"repairs/{name}", report["repairs"] / report["seconds"]


def scale(stack: ExitStack, rig: Rig) -> Samples:
    servers = {"small": Pangolin(stack, rig, rig.pmem),
               "large": Pangolin(stack, rig, rig.pmem, keys=10 * rig.keys)}
    yield from puts_and_gets(rig, servers, "scale", STREAMS)
    for name, server in servers.items():
        yield f"memory/{name}", server.anonymous_bytes()
        yield f"keys/{name}", server.keys
    for name, server in turns(rig, servers):
        gone, answered = server.crash_and_restart()
        yield f"exit/{name}", 1000 * gone
        yield f"restart/{name}", 1000 * answered


PARTS: dict[str, Callable[[ExitStack, Rig], Samples]] = {
    part.__name__: part for part in (pipeline, unary, disk, scrub, repair, scale)}
