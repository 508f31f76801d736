"""Cyclone DDS 11's own serialiser, the one in C, on random types.

Usage: serialiser.py. It answers each line of JSON with another, and bytes are in hexadecimal.
    {"seed": N} makes a type, and gives its name, its IDL, and the type information and mapping that it announces.
    {"sample": BYTES} reads a sample of that type, and gives it in four encodings, or null if it is malformed.
"""

import ctypes
import json
import random
import sys
import typing

from cyclonedds import idl
from cyclonedds.domain import DomainParticipant
from cyclonedds.idl import annotations, types
from cyclonedds.idl._support import Endianness
from cyclonedds.topic import Topic

INTEGERS = {f"{sign}int{bits}": getattr(types, f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)}
PRIMITIVES = {**INTEGERS, "boolean": bool, "char": types.char, "float": types.float32, "double": types.float64}
EXTENSIBILITIES = ["final", "appendable", "mutable"]


class Types:
    """Each method gives a type's name in IDL and its Python class."""

    def __init__(self, seed):
        self.random, self.prefix, self.definitions = random.Random(seed), f"T{seed}x", []

    def define(self, pattern):
        name = f"{self.prefix}{len(self.definitions)}"
        self.definitions.append(pattern.replace("NAME", name))
        return name

    def any(self, depth):
        simple = [self.primitive, self.primitive, self.string, self.enum]
        return self.random.choice(simple + [self.struct, self.union, self.sequence, self.array] * (depth > 0))(
            depth - 1
        )

    def primitive(self, _):
        return self.random.choice(list(PRIMITIVES.items()))

    def string(self, _):
        return self.random.choice([("string", str), ("string<6>", types.bounded_str[6])])

    def enum(self, _):
        name = self.define("enum NAME { NAMEa, NAMEb, NAMEc };")
        return name, idl.make_idl_enum(name, name, {name + letter: at for at, letter in enumerate("abc")})

    def sequence(self, depth):
        (name, kind), bound = self.any(depth), self.random.choice([0, 3])
        return (
            (f"sequence<{name}, 3>", types.sequence[kind, 3]) if bound else (f"sequence<{name}>", types.sequence[kind])
        )

    def array(self, depth):
        (name, kind), length = self.any(depth), self.random.randint(1, 3)
        return self.define(f"typedef {name} NAME[{length}];"), types.array[kind, length]

    def struct(self, depth, is_keyed=False):
        extensibility, fields, notes, members, number = self.random.choice(EXTENSIBILITIES), {}, {}, [], 0
        for at in range(self.random.randint(1, 5)):
            is_key, is_optional = is_keyed and at in (0, 2), self.random.random() < 0.25
            name, kind = self.any(0 if is_key else depth)
            number += self.random.choice([1, 1, 7, 20000])
            fields[f"m{at}"] = typing.Optional[kind] if is_optional and not is_key else kind  # noqa: UP045
            notes[f"m{at}"] = {"id": number, **({"key": True} if is_key else {})}
            members.append(f"@id({number}) {'@key' if is_key else '@optional' * is_optional} {name} m{at};")
        name = self.define(f"@{extensibility} struct NAME {{ {' '.join(members)} }};")
        return name, getattr(annotations, extensibility)(
            idl.make_idl_struct(name, name, fields, field_annotations=notes)
        )

    def union(self, depth):
        extensibility, fields, cases = self.random.choice(EXTENSIBILITIES[:2]), {}, []
        switch = self.random.choice(["int8", "int16", "int32"])
        for at in range(self.random.randint(1, 3)):
            (name, kind), is_default = self.any(depth), at == 2
            fields[f"m{at}"] = types.default[kind] if is_default else types.case[[at, at + 3], kind]
            cases.append(f"{'default' if is_default else f'case {at}: case {at + 3}'}: {name} m{at};")
        name = self.define(f"@{extensibility} union NAME switch ({switch}) {{ {' '.join(cases)} }};")
        return name, getattr(annotations, extensibility)(idl.make_idl_union(name, name, fields, INTEGERS[switch]))


class Stream(ctypes.Structure):
    _fields_ = [("buffer", ctypes.c_void_p)] + [(name, ctypes.c_uint32) for name in ("size", "index", "version")]


class Serialiser:
    def __init__(self):
        self.participant = DomainParticipant(0)
        self.c = ctypes.CDLL(self.participant._dll_handle._name)
        self.allocator = ctypes.byref(ctypes.c_void_p.in_dll(self.c, "dds_cdrstream_default_allocator"))
        for name in ("normalize", "write_sampleLE", "write_sampleBE"):
            getattr(self.c, f"dds_stream_{name}").restype = ctypes.c_bool

    def seed(self, seed):
        maker = Types(seed)
        name, kind = maker.struct(3, is_keyed=seed % 2 == 0)
        topic, information, descriptor = Topic(self.participant, name, kind), ctypes.c_void_p(), ctypes.c_void_p()
        assert self.c.dds_get_typeinfo(topic._ref, ctypes.byref(information)) == 0
        arguments = (1, self.participant._ref, information, ctypes.c_int64(0), ctypes.byref(descriptor))
        assert self.c.dds_create_topic_descriptor(*arguments) == 0
        # In XCDR1 the C code refuses nested appendable types, and optional members of a type that is built at run time.
        # There the serialiser of Cyclone's Python binding stands in.
        self.kind, nested = kind, "".join(maker.definitions[:-1])
        self.lacks_version_1 = "@appendable" in nested or "@optional" in nested + maker.definitions[-1]
        self.description = ctypes.create_string_buffer(1024)
        self.c.dds_cdrstream_desc_from_topic_desc(self.description, descriptor)
        announced = {"information": kind.__idl__.get_type_info(), "mapping": kind.__idl__.get_type_mapping()}
        announced = {part: value.serialize(use_version_2=True)[4:].hex() for part, value in announced.items()}
        return {"name": name, "idl": "\n".join(maker.definitions), **announced}

    def sample(self, text):
        payload, size = bytes.fromhex(text), ctypes.c_uint32()
        if payload[1] < 6 and self.lacks_version_1:
            payload = self.kind.deserialize(payload).serialize(use_version_2=True)
        data, version = ctypes.create_string_buffer(payload[4:], len(payload) + 8), 2 if payload[1] >= 6 else 1
        swaps = (payload[1] % 2 == 0) == (sys.byteorder == "little")
        if not self.c.dds_stream_normalize(
            data, len(payload) - 4, swaps, version, self.description, False, ctypes.byref(size)
        ):
            return None
        source, native = Stream(ctypes.addressof(data), size.value, 0, version), ctypes.create_string_buffer(1 << 20)
        self.c.dds_stream_read_sample(ctypes.byref(source), native, self.allocator, self.description)
        if self.lacks_version_1:
            orders, sample = (Endianness.Little, Endianness.Big), self.kind.deserialize(bytes.fromhex(text))
            first = [sample.serialize(endianness=order, use_version_2=False)[4:].hex() for order in orders]
        else:
            first = [self.write(native, 1, order) for order in ("LE", "BE")]
        return first + [self.write(native, 2, order) for order in ("LE", "BE")]

    def write(self, native, version, order):
        stream, write = Stream(None, 0, 0, version), getattr(self.c, f"dds_stream_write_sample{order}")
        is_written = write(ctypes.byref(stream), self.allocator, native, self.description)
        return ctypes.string_at(stream.buffer, stream.index).hex() if is_written else "ff"


if __name__ == "__main__":
    serialiser = Serialiser()
    for line in sys.stdin:
        [(command, argument)] = json.loads(line).items()
        print("=", json.dumps(getattr(serialiser, command)(argument)), flush=True)
