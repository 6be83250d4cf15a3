"""Where a running relay spends its time, by py-spy."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bench.rig.processes import Program, find_program

_ROWS = 20


@contextmanager
def profiled(pid: int, title: str, folder: Path) -> Iterator[None]:
    """Prints the top functions at the end."""
    stacks, log = folder / "stacks.txt", folder / "py-spy.log"
    stacks.unlink(missing_ok=True)
    program = find_program("py-spy", "pip install py-spy")
    flags = ["--format=raw", "--rate=250", "--function", "--nonblocking"]
    with Program([program, "record", *flags, f"--pid={pid}", "-o", stacks], log) as spy:
        spy.wait_for(lambda: "Sampling" in log.read_text(), "py-spy to attach")
        yield
        spy.interrupt()
        if not stacks.exists():
            raise spy.failure("py-spy wrote no profile")
    print(f"### Profile: {title}\n\n{_top_functions(stacks.read_text())}\n", flush=True)


def _top_functions(stacks: str) -> str:
    own: Counter[str] = Counter()
    within: Counter[str] = Counter()
    for line in stacks.splitlines():
        stack, _, samples = line.rpartition(" ")
        functions = stack.split(";")
        own[functions[-1]] += int(samples)
        for function in set(functions):
            within[function] += int(samples)
    total = own.total()
    rows = [
        f"| `{function}` | {samples / total:.1%} | {within[function] / total:.1%} |"
        for function, samples in own.most_common(_ROWS)
    ]
    head = [f"| function ({total:,} samples) | itself | with its callees |", "|---|--:|--:|"]
    return "\n".join(head + rows)
