"""The programs behind each operation: a scheme, plus where its inputs and outputs lie."""

from collections.abc import Mapping

from coopmsr._program import Program, Step, View, cached
from coopmsr._schemes import Scheme, axis_roles, axis_scheme, repair_axis, whole_scheme
from coopmsr._selection import Selection
from coopmsr._shape import Shape


def _solve(scheme: Scheme, helpers: Mapping[int, Selection], wanted: tuple[int, ...]) -> Program:
    whole = scheme.grid.whole()
    views = {node: View(part) for node, part in helpers.items()}
    for node in scheme.erased:
        views[node] = View(whole, written=True) if node in wanted else View(scratch=whole)
    return Program(scheme.shape, scheme.grid, views, scheme.steps if wanted else [], scheme.erased)


@cached
def from_shards(shape: Shape, present: tuple[int, ...], wanted: tuple[int, ...]) -> Program:
    """Rebuilds `wanted` from k or more whole shards, both in ascending order."""
    scheme = whole_scheme(shape, present)
    axis = repair_axis(shape, scheme.erased)
    if axis is not None and wanted == scheme.erased and len(wanted) < shape.m:
        scheme = axis_scheme(shape, axis, wanted)  # the same arithmetic on less memory
    return _solve(scheme, dict.fromkeys(present, scheme.grid.whole()), wanted)


@cached
def encoder(shape: Shape) -> Program:
    return from_shards(shape, tuple(range(shape.k)), tuple(range(shape.k, shape.n)))


@cached
def decoder(shape: Shape, present: tuple[int, ...]) -> Program:
    """Rebuilds the data shards that are not present."""
    return from_shards(shape, present, tuple(j for j in range(shape.k) if j not in present))


@cached
def from_reads(scheme: Scheme, wanted: tuple[int, ...]) -> Program:
    """Rebuilds `wanted` from just the symbols that the scheme reads."""
    return _solve(scheme, scheme.reads, wanted)


class Half:
    """One newcomer's side of a pair on one axis."""

    def __init__(self, scheme: Scheme, node: int) -> None:
        self.shape, self.grid = scheme.shape, scheme.grid
        (self.axis,) = self.grid.axes
        (self.partner,) = set(scheme.erased) - {node}
        self.type_ii = self.shape.axes[self.axis].type_ii
        members = self.shape.axes[self.axis].members
        self.slot, self.partner_slot = members.index(node), members.index(self.partner)
        self.rows = self.grid.slots(self.slot)
        self.helper_views = dict.fromkeys(scheme.reads, View(self.rows))

    def program(self, views: dict[int, View], lost: tuple[int, ...]) -> Program:
        """Solves this newcomer's rows alone."""
        step = Step(axis_roles(self.shape, self.axis, lost), self.slot)
        return Program(self.shape, self.grid, self.helper_views | views, [step], lost)


@cached
def message_writer(scheme: Scheme, node: int) -> Program:
    """Writes the message: to the partner's buffer on a Type I axis, else to the node's own."""
    half, whole = Half(scheme, node), scheme.grid.whole()
    if not half.type_ii:
        # Theorem 3: these rows give the partner's symbols in them outright.
        views = {node: View(scratch=whole), half.partner: View(half.rows, written=True)}
        return half.program(views, scheme.erased)
    # One-node repair as if the partner held zeros; it gets the result's rows at its slot.
    sent = half.grid.slots(half.partner_slot)
    return half.program({node: View(sent, scratch=whole, written=True)}, (node,))


@cached
def finisher(scheme: Scheme, node: int) -> Program:
    """Writes the node's shard. On a Type I axis it leaves out the rows that the message holds."""
    half, whole = Half(scheme, node), scheme.grid.whole()
    views = {node: View(whole, written=True), half.partner: View(scratch=whole)}
    views[half.shape.n] = View(half.rows)
    if not half.type_ii:
        return half.program(views, scheme.erased)
    # The joint system, with the partner's reads as zeros. By linearity, its rows then describe
    # the difference between its shard and the result that it took the message from, and the
    # message is the only part of that result that reaches this node's rows.
    views |= half.helper_views
    return Program(half.shape, half.grid, views, scheme.steps, scheme.erased, half.partner)
