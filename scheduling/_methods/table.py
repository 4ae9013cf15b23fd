"""The table of methods. It imports none of them, so that listing them is instant."""

from typing import NamedTuple


class Method(NamedTuple):
    home: str  # "module.function" in `scheduling._methods`.
    summary: str
    is_learned: bool = False
    is_search: bool = True  # Else it takes O(n log n), and needs no limits.
    width: int = 0  # The default, if it has a width.
    instead: str = ""  # If it takes no weights: the method to use for them.


METHODS = {
    "auto": Method("layered.auto", "near-optimal at once; with a time limit, improves until then"),
    "exact": Method("layered.exact", "dynamic programme that ends with a proof, or at a limit"),
    "beam": Method("layered.beam", "one pass of that programme, at a given width", width=64),
    "pmlh": Method("learned.pmlh", "sort by a learned score", is_learned=True, is_search=False),
    "imlh": Method("learned.imlh", "pmlh, then the local searches LS and RDI", is_learned=True),
    "itmlh": Method("learned.itmlh", "the best of imlh on 150 perturbed models", is_learned=True),
    "foresight": Method(
        "foresight.foresight", "the cheapest of six rules that see jobs coming", is_search=False
    ),
    "fifo": Method("rules.fifo", "first in, first out: the order of arrival", is_search=False),
    "srpt": Method("rules.srpt", "the order in which SRPT completes jobs", is_search=False),
    "wspt": Method("rules.wspt", "start the job of least length per weight", is_search=False),
    "aprtf": Method("rules.aprtf", "Chu's dispatching rule", is_search=False, instead="foresight"),
    "rdia": Method("rules.rdia", "aprtf, then RDI", instead="auto"),
    "rbs": Method("rbs.rbs", "recovering beam search", width=2, instead="beam"),
    "math": Method(
        "matheuristic.matheuristic", "rbs, then windows solved as MILPs", width=2, instead="auto"
    ),
    "rand": Method("rules.rand", "a random order, then LS"),
}
