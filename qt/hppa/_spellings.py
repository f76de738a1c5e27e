"""The other names that the GNU assembler has for PA-RISC 1.1's instructions.

Most are those of PA-RISC 2.0, which has completers where 1.1 has mnemonics.
"""

import re
from collections.abc import Callable

# A mnemonic with the completers that are part of its name, in any order.
_NAMES = {
    "add,l": "addl", "add,c": "addc", "add,tsv": "addo", "add,c,tsv": "addco",
    "addi,tsv": "addio", "addi,tc": "addit", "addi,tc,tsv": "addito",
    "sub,b": "subb", "sub,tsv": "subo", "sub,b,tsv": "subbo",
    "sub,tc": "subt", "sub,tc,tsv": "subto", "subi,tsv": "subio",
    "shladd": "sh{}add", "shladd,l": "sh{}addl", "shrpw": "shd",
    "extrw": "extrs", "extrw,s": "extrs", "extrw,u": "extru",
    "depw": "dep", "depw,z": "zdep", "depwi": "depi", "depwi,z": "zdepi",
    "cmpb": "comb", "cmpib": "comib", "cmpclr": "comclr", "cmpiclr": "comiclr",
    "combt": "comb", "comibt": "comib", "addbt": "addb", "addibt": "addib",
    "b,l": "bl", "be,l": "ble", "stby": "stbys",
}  # fmt: skip
_OF_THE_NAME = {
    mnemonic: {c for name in _NAMES if name.startswith(f"{mnemonic},") for c in name.split(",")[1:]}
    for mnemonic in (name.partition(",")[0] for name in _NAMES)
}
_OPPOSITES = {"": "tr", "=": "<>", "<": ">=", "<=": ">", "<<": ">>=", "<<=": ">>"}
_OPPOSITES |= {"sv": "nsv", "od": "ev", "nuv": "uv", "znv": "vnz"}
_BY_SAR = {"shd": "vshd", "extru": "vextru", "extrs": "vextrs", "bb": "bvb"}
_BY_SAR |= {"dep": "vdep", "zdep": "zvdep", "depi": "vdepi", "zdepi": "zvdepi"}
_INDEXABLE = {"ldb", "ldh", "ldw", "ldcw", "fldw", "fldd", "fstw", "fstd"}

Instruction = tuple[str, list[str], list[str]]  # a mnemonic, its completers and its operands


def _access(
    name: str, completers: list[str], operands: list[str], constant: Callable[[str], int]
) -> Instruction:
    """In a load or store, the operands choose among what are several instructions."""
    address = operands["st" in name]
    scaled = {"s", "m", "sm"}.intersection(completers)
    if name in _INDEXABLE and (address.startswith("%") or scaled):
        return f"{name}x", completers, operands
    if name in ("ldw", "stw") and completers in (["ma"], ["mb"]):
        distance = constant(address.rpartition("(")[0] or "0")
        if distance >= 16 if completers == ["ma"] else distance < -16:
            return f"{name}m", [], operands
    return name, completers, operands


def respell(
    name: str, completers: list[str], operands: list[str], constant: Callable[[str], int]
) -> Instruction:
    """The same instruction, as the table in csrc/hppa/forms.c spells it."""
    if name in _OF_THE_NAME:
        own = sorted(_OF_THE_NAME[name].intersection(completers))
        if renamed := _NAMES.get(",".join([name, *own])):
            name, completers = renamed, [c for c in completers if c not in own]
    lower = [operand.lower() for operand in operands]
    if name in ("combf", "comibf", "addbf", "addibf"):
        condition, *others = ["", *completers] if completers in ([], ["n"]) else completers
        if condition not in _OPPOSITES:
            raise ValueError(f"cannot take the completer ,{condition}")
        return name[:-1], [_OPPOSITES[condition], *others], operands
    if "{}" in name:
        if len(operands) != 4 or constant(operands[1]) not in (1, 2, 3):
            raise ValueError("takes 4 operands, of which the second is 1, 2 or 3")
        return name.format(constant(operands[1])), completers, [operands[0], *operands[2:]]
    if name in _BY_SAR and lower[1 + (name == "shd") :][:1] in (["%sar"], ["%cr11"]):
        index = 1 + (name == "shd")
        return _BY_SAR[name], completers, operands[:index] + operands[index + 1 :]
    if name == "ble" and lower[1:] in (["%sr0", "%r31"], ["%sr0", "%mrp"]):
        return name, completers, operands[:1]
    if re.fullmatch(r"f?(ld|st)[bhwd]|ldcw", name) and len(operands) == 2:
        name, completers, operands = _access(name, completers, operands, constant)
    if name.endswith("x") and sorted(completers) == ["m", "s"]:
        completers = ["sm"]
    return name, completers, operands
