"""`train`: files of jobs in, a model out."""

import os
from argparse import Namespace
from collections.abc import Iterator
from itertools import cycle, islice, product

from scheduling._base.arrays import Ints
from scheduling._base.text import counted
from scheduling._cli.arguments import GENERATED_INSTANCES, reading_options
from scheduling._cli.streams import check_outputs, emit, say
from scheduling._errors import InputError
from scheduling._generate import PAPER_RHOS, TRAINING_SIZES, generate
from scheduling._instance import Instance
from scheduling._output.progress import on_terminal
from scheduling._plot import check_picture, plot_training
from scheduling._reading.read import read

_FLAGS_OF = {
    "linear": ("labels", "time_limit", "num_samples"),
    "neural": ("steps", "from_scratch", "checkpoint"),
}


def run(arguments: Namespace) -> int:
    kind = arguments.model if arguments.model in ("linear", "cost") else "neural"
    _check_flags(arguments, kind)
    files = [file for path in arguments.files for file in _files_in(path)]
    outputs = [arguments.output, arguments.plot, arguments.labels, arguments.checkpoint]
    check_outputs(outputs, files)
    if arguments.plot is not None:
        check_picture(arguments.plot)
    instances, orders = _examples(files, arguments)
    _check_weights(instances, arguments, kind)
    if orders is None and kind == "linear":
        orders = _label(instances, arguments)

    # Only now, so that a bad file need not wait for JAX.
    from scheduling._training.train import train

    model = train(
        instances,
        orders if kind == "linear" else None,
        model=arguments.model,
        seed=arguments.seed,
        progress=on_terminal(),
        num_samples=arguments.num_samples,
        from_scratch=arguments.from_scratch,
        steps=arguments.steps,
        checkpoint=arguments.checkpoint,
    )
    model.save(arguments.output)
    if arguments.plot is not None:
        plot_training(model, arguments.plot)
    emit(f"{model.report}\n", for_people=True)
    say(f"saved the model. Use it with: solve FILE --method imlh --model {arguments.output}")
    return 0


def _check_flags(arguments: Namespace, kind: str) -> None:
    if arguments.files and arguments.count is not None:
        raise InputError("--count is for generated instances: give either it or files")
    for other, names in _FLAGS_OF.items():
        for name in names if other != kind else ():
            if (value := getattr(arguments, name)) is not None and value is not False:
                raise InputError(f"--{name.replace('_', '-')} is for the {other} model only")


def _check_weights(instances: list[Instance], arguments: Namespace, kind: str) -> None:
    """Before the labelling, which may be long."""
    weighted = [instance for instance in instances if instance.weights is not None]
    if arguments.weight_column is not None and not weighted:
        raise InputError(
            "--weight-column is for files of jobs: generate --max-weight writes some with weights"
        )
    if kind != "neural" and any(instance._weights_differ for instance in weighted):
        raise InputError(
            "a linear model is for jobs that all weigh the same: with weights, use --model neural, "
            "or solve --method foresight, which needs no training"
        )


def _files_in(path: str) -> list[str]:
    files = list(_walk(path))
    if not files:
        raise InputError(f"{path}: the folder has no files")
    return files


def _walk(path: str) -> Iterator[str]:
    """The file itself, or those below a folder but for hidden ones and Excel's locks."""
    if not os.path.isdir(path):
        yield path
        return
    for name in sorted(os.listdir(path)):
        if not name.startswith((".", "~$")):
            yield from _walk(os.path.join(path, name))


def _examples(files: list[str], arguments: Namespace) -> tuple[list[Instance], list[Ints] | None]:
    """The instances to learn from, and their orders if they come from labelled sets."""
    if not files:
        return _generated(arguments.count or GENERATED_INSTANCES, arguments.seed), None
    labelled = [file for file in files if _is_labelled_set(file)]
    if not labelled:
        return [read(file, **reading_options(arguments)) for file in files], None
    if len(labelled) < len(files) or arguments.labels or arguments.time_limit is not None:
        raise InputError(
            f"{labelled[0]} is a labelled set: give it without files of jobs, --labels or "
            "--time-limit"
        )
    from scheduling._solving.label_file import load_labels

    results = [result for file in files for result in load_labels(file)]
    return [result.instance for result in results], [result.order for result in results]


def _is_labelled_set(path: str) -> bool:
    if not os.path.isfile(path):  # A look at a pipe would use it up.
        return False
    from scheduling._solving.label_file import FORMAT

    with open(path, "rb") as file:
        return f'"{FORMAT}"'.encode() in file.readline(200)


def _generated(count: int, seed: int) -> list[Instance]:
    cells = islice(cycle(product(TRAINING_SIZES, PAPER_RHOS)), count)
    return [generate(n, rho, (seed, index)) for index, (n, rho) in enumerate(cells)]


def _label(instances: list[Instance], arguments: Namespace) -> list[Ints]:
    from scheduling._solving.label import TRAINING_MEMORY, label

    results = label(
        instances,
        arguments.labels,
        time_limit=arguments.time_limit,
        memory_limit=TRAINING_MEMORY if arguments.time_limit is None else None,
        progress=on_terminal(),
    )
    proved = sum(result.is_optimal for result in results)
    say(f"labelled {counted(len(results), 'instance')}; {proved:,} proved optimal")
    return [result.order for result in results]
