"""Reads Abaqus input files (.inp), flat or with parts and an assembly.

Each instance is a copy of its part, moved into place. Instances reuse node and element numbers,
so an offset for each makes them unique until the whole mesh is renumbered from zero.
"""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from invopt.domain.cells import corner_lists
from invopt.domain.contents import Contents, Numbering
from invopt.domain.formats.abaqus_elements import FACES, SHELL, read_elements
from invopt.domain.formats.cards import GENERATORS, JOINTS, Card, integers, read_cards, reals, until
from invopt.domain.groups import Label
from invopt.errors import InputError

import numpy as np

_INSTANCE = 2**40  # Numbers are made unique by adding a multiple of this for each instance.


def read(path: Path) -> Contents:
    model = _Model()
    parts: dict[str, list[Card]] = {}
    every_card = read_cards(path, model.notices)
    cards = iter(every_card)
    in_assembly = False
    for card in cards:
        if card.keyword == "PART":
            parts[card.option("NAME").upper()] = until("ENDPART", card, cards)
        elif card.keyword == "INSTANCE":
            if card.option("PART").upper() not in parts:
                raise InputError(f"{card.place}: there is no part {card.option('PART')!r}.")
            own = until("ENDINSTANCE", card, cards)
            model.instance(card.option("NAME"), parts[card.option("PART").upper()], own, card)
        elif card.keyword in ("ASSEMBLY", "ENDASSEMBLY"):
            in_assembly = card.keyword == "ASSEMBLY"
        else:
            model.take(card, "")
    if in_assembly:
        raise InputError("*Assembly has no *End Assembly. Is the file cut short?")
    if not model.offsets:
        for name, part in parts.items():
            model.instance(name, part, [], Card("", "INSTANCE", {}))
    contents = model.contents()
    # Nothing marks the end of a flat file, so nodes left over are the only sign of lost elements.
    if every_card[-1].keyword == "ELEMENT":
        used = _joined([rows[:, 1:].ravel() for _, rows in model.elements] + model.further_nodes)
        if unused := len(np.setdiff1d(_joined([numbers for numbers, _ in model.nodes]), used)):
            contents.notices.append(
                f"The file ends among its elements, and {unused} of its nodes are in none. "
                "Is it cut short?"
            )
    return contents


class _Model:
    """The nodes, elements and sets of all instances, by the numbers that the file gives them."""

    def __init__(self) -> None:
        self.nodes: list[tuple[np.ndarray, np.ndarray]] = []
        self.elements: list[tuple[str, np.ndarray]] = []  # shape, rows of (number, nodes)
        self.further_nodes: list[np.ndarray] = []  # on elements' lines, but not of their cells
        self.shells: list[np.ndarray] = []
        self.offsets: dict[str, int] = {}
        # By kind, instance and name in capitals. The members of a surface are (face, numbers).
        self.sets: dict[tuple[str, str, str], list] = defaultdict(list)
        self.shown: dict[tuple[str, str, str], tuple[str, str]] = {}
        self.notices: list[str] = []

    def instance(self, name: str, part: list[Card], own: list[Card], placement: Card) -> None:
        self.offsets[name.upper()] = _INSTANCE * (len(self.offsets) + 1)
        first, first_block = len(self.nodes), len(self.elements)
        for card in part + own:
            self.take(card, name)
        if all(any(card.keyword == "NODE" for card in cards) for cards in (part, own)):
            self.merge_copies(first, first_block, placement)
        for _, points in self.nodes[first:]:
            points[:] = _placed(points, placement)

    def merge_copies(self, first_nodes: int, first_elements: int, instance: Card) -> None:
        """Keep once what an instance repeats from its part, among the blocks from these on."""
        seen: dict[tuple[str, int], list] = {}

        def is_new(kind: str, numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
            found = []
            for number, row in zip(numbers.tolist(), rows.tolist(), strict=True):
                if (known := seen.setdefault((kind, number), row)) != row:
                    raise InputError(
                        f"{instance.place}: the part and the instance both hold a mesh, and they "
                        f"differ in the {kind} {number % _INSTANCE}. Delete one of the two."
                    )
                found.append(known is row)
            if not all(found):
                name = instance.option("NAME")
                self.notices.append(
                    f"The part and the instance {name!r} both hold a mesh. "
                    "What they share is read once."
                )
            return np.array(found, dtype=bool)

        for i, (numbers, points) in enumerate(self.nodes[first_nodes:], first_nodes):
            new = is_new("node", numbers, points)
            self.nodes[i] = numbers[new], points[new]
        for i, (shape, rows) in enumerate(self.elements[first_elements:], first_elements):
            self.elements[i] = shape, rows[is_new("element", rows[:, 0], rows)]

    def take(self, card: Card, scope: str) -> None:
        """Add what one keyword defines. `scope` is the name of its instance, or "" outside any."""
        offset = self.offsets.get(scope.upper(), 0)
        if card.keyword == "NODE":
            numbers, points = _nodes(card)
            self.nodes.append((numbers + offset, points))
            if "NSET" in card.options:
                self.define("NSET", card, "NSET", scope).append(numbers + offset)
        elif card.keyword == "ELEMENT":
            shape, rows, further = read_elements(card, self.notices)
            self.further_nodes.append(np.array(further, dtype=np.int64) + offset)
            self.elements.append((shape, rows + offset))
            if SHELL.match(card.option("TYPE").upper()):
                self.shells.append(rows[:, 0] + offset)
            if "ELSET" in card.options:
                self.define("ELSET", card, "ELSET", scope).append(rows[:, 0] + offset)
        elif card.keyword in ("NSET", "ELSET"):
            members = list(self.listed(card, card.options.get("INSTANCE", scope)))
            self.define(card.keyword, card, card.keyword, scope).extend(members)
        elif card.keyword == "SURFACE":
            self.surface(card, scope)
        elif card.keyword in GENERATORS and (card.lines or card.keyword != "SYSTEM"):
            raise InputError(
                f"{card.place}: *{card.keyword} cannot be read. Export a file that lists every "
                "node and element, for example by importing this one into Abaqus/CAE."
            )
        elif card.keyword in JOINTS:
            self.notices.append(f"*{card.keyword} is not applied: what it joins stays apart.")
        elif card.keyword == "IMPERFECTION":
            self.notices.append("*IMPERFECTION is not applied: the nodes stay where they are.")

    def define(self, kind: str, card: Card, option: str, scope: str) -> list:
        """The list of members of the set that the keyword names, to be extended by the caller."""
        name = card.option(option)
        key = kind, scope.upper(), name.upper()
        if "INTERNAL" not in card.options:
            self.shown.setdefault(key, (scope, name))
        return self.sets[key]

    def listed(self, card: Card, scope: str) -> Iterator[np.ndarray]:
        """The node or element numbers on the data lines of *NSET or *ELSET."""
        if scope and scope.upper() not in self.offsets:
            raise InputError(f"{card.place}: there is no instance {scope!r}.")
        offset = self.offsets.get(scope.upper(), 0)
        if card.keyword == "NSET" and "ELSET" in card.options:
            chosen = self.members("ELSET", card.option("ELSET"), scope, card.place)
            for _, rows in self.elements:
                yield rows[np.isin(rows[:, 0], chosen), 1:].ravel()
        for place, words in card.rows():
            if "GENERATE" in card.options:
                first, last, step = [*integers(words, place), 1, 0][:3]
                if len(words) not in (2, 3) or step < 1 or not 0 <= last - first < 10**8 * step:
                    raise InputError(f"{place}: GENERATE needs a first, a last and a step.")
                yield np.arange(first, last + 1, step) + offset
            elif all(map(str.isdecimal, words)):
                yield np.array(integers(words, place), dtype=np.int64) + offset
            else:
                yield from (self.members(card.keyword, w, scope, place) for w in words if w)

    def members(self, kind: str, word: str, scope: str, place: str) -> np.ndarray:
        """The numbers that a word stands for: a number or a set, perhaps after its instance."""
        scope, word = scope.upper(), word.upper()
        prefix, _, rest = word.partition(".")
        if prefix in self.offsets and rest:
            scope, word = prefix, rest
        if word.isdecimal():
            return np.array([int(word) + self.offsets.get(scope, 0)])
        if (kind, scope, word) not in self.sets:
            raise InputError(f"{place}: there is no *{kind} {word!r} before this line.")
        return _joined(self.sets[kind, scope, word])

    def surface(self, card: Card, scope: str) -> None:
        kind = card.choice("TYPE", "ELEMENT", "NODE")
        if kind not in ("ELEMENT", "NODE") or {"COMBINE", "CROP"} & card.options.keys():
            self.notices.append(f"The surface {card.option('NAME')!r} is of a kind left out.")
        elif kind == "NODE":
            nodes = [self.members("NSET", words[0], scope, place) for place, words in card.rows()]
            self.define("NODE SURFACE", card, "NAME", scope).extend(nodes)
        else:
            faces = self.define("SURFACE", card, "NAME", scope)
            for place, words in card.rows():
                elements = self.members("ELSET", words[0], scope, place)
                if face := "".join(words[1:2]).upper():
                    faces.append((face, elements))
                else:  # Whatever is exposed, which for a shell is its faces and not its edges.
                    is_shell = np.isin(elements, _joined(self.shells))
                    faces += [("SPOS", elements[is_shell]), ("EDGE", elements[~is_shell])]

    def contents(self) -> Contents:
        if not self.nodes or not self.elements:
            raise InputError("There is no *Node, or no *Element. Is this an Abaqus input file?")
        numbers, points = map(np.concatenate, zip(*self.nodes, strict=True))
        contents = Contents("Abaqus", points, notices=list(dict.fromkeys(self.notices)))
        node_index = _Instanced(numbers, "node")
        self.elements.sort(key=lambda block: not block[0])  # Those left out go last.
        element_index = _Instanced(_joined([rows[:, 0] for _, rows in self.elements]), "element")
        blocks = [(shape, node_index(rows[:, 1:])) for shape, rows in self.elements if shape]
        for (shape, nodes), (_, rows) in zip(blocks, self.elements, strict=False):
            # A line of second order lists its middle node between its ends.
            order = [0, 2, 1] if (shape, nodes.shape[1]) == ("interval", 3) else slice(None)
            contents.add_block(shape, nodes[:, order], "abaqus", rows[:, 0] % _INSTANCE)
        for (kind, scope, name), (instance, spelt) in self.shown.items():
            plain = not scope or (len(self.offsets) == 1 and (kind, "", name) not in self.shown)
            label = Label(spelt if plain else f"{instance}.{spelt}")
            members = self.sets[kind, scope, name]
            if kind == "ELSET":
                chosen = element_index.defined(members, label, contents.notices)
                contents.element_sets.append((label, chosen[chosen < contents.size]))
            elif kind != "SURFACE":
                chosen = node_index.defined(members, label, contents.notices)
                contents.node_sets.append((label, chosen))
            else:
                for face in dict.fromkeys(face for face, _ in members):
                    listed = [numbers for side, numbers in members if side == face]
                    chosen = element_index.defined(listed, label, contents.notices)
                    _add_faces(contents, label, face, chosen[chosen < contents.size], blocks)
        return contents


class _Instanced(Numbering):
    """A numbering whose numbers carry their instance's offset, which messages leave out."""

    def shown(self, number: int) -> int:
        return number % _INSTANCE

    def defined(self, members: list[np.ndarray], label: Label, notices: list[str]) -> np.ndarray:
        """The positions of a set's members. A set may list numbers that are not in use."""
        numbers = _joined(members)
        if (unused := numbers[~(known := self.has(numbers))]).size:
            notices.append(
                f"The set {label} lists numbers that no {self._kind} has: {unused.size}, first "
                f"{self.shown(unused[0])}. They are left out."
            )
        return self(numbers[known])


def _add_faces(
    contents: Contents, label: Label, face: str, elements: np.ndarray, blocks: list
) -> None:
    """Add one face, such as "S3" or "SPOS", of these elements to a named surface."""
    if face == "EDGE":
        contents.skins.append((label, elements))
        return
    if face in ("SPOS", "SNEG"):
        contents.element_sets.append((label, elements))
        return
    start = 0
    for shape, nodes in blocks:
        mine = elements[(start <= elements) & (elements < start + len(nodes))] - start
        start += len(nodes)
        if mine.size:
            sides = corner_lists(FACES.get(shape, ""))
            faces = {f"{c}{i}": side for c in "SE" for i, side in enumerate(sides, 1)}
            corners = ({"END1": [0], "END2": [-1]} if shape == "interval" else faces).get(face)
            if corners is None:
                raise InputError(f"The surface {label} names {face!r}, which no {shape} has.")
            contents.side_sets.append((label, [nodes[mine][:, corners]]))


def _joined(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([np.empty(0, np.int64), *arrays])


def _nodes(card: Card) -> tuple[np.ndarray, np.ndarray]:
    numbers, rows = [], []
    for place, words in card.rows():
        numbers += integers(words[:1], place)
        rows.append([*reals(words[1:], place), 0, 0, 0][:3])
    points = np.array(rows, dtype=float).reshape(-1, 3)
    system = card.choice("SYSTEM", "RECTANGULAR", "CYLINDRICAL")
    if system == "CYLINDRICAL":  # the radius, the angle in degrees and z
        radius, angle = points[:, 0], np.radians(points[:, 1])
        points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle), points[:, 2]])
    elif system != "RECTANGULAR":
        raise InputError(f"{card.place}: only Cartesian and cylindrical coordinates can be read.")
    return np.array(numbers, dtype=np.int64), points


def _placed(points: np.ndarray, instance: Card) -> np.ndarray:
    """An instance's first line translates it. The second turns it about an axis, in degrees."""
    rows = [np.array([*reals(words, place), *[0] * 7]) for place, words in instance.rows()]
    if len(rows) > 2 or (rows and rows[0][3:].any()):
        raise InputError(
            f"{instance.place}: *INSTANCE takes a line with a translation, which may be 0, 0, 0, "
            "and then a line with a rotation."
        )
    if rows:
        points = points + rows[0][:3]
    if len(rows) > 1 and rows[1][6]:
        from scipy.spatial.transform import Rotation

        start, axis = rows[1][:3], rows[1][3:6] - rows[1][:3]
        if not axis.any():
            raise InputError(f"{instance.place}: the axis of rotation has no length.")
        turn = Rotation.from_rotvec(rows[1][6] * axis / np.linalg.norm(axis), degrees=True)
        points = start + turn.apply(points - start)
    return points
