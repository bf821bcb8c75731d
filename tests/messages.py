"""Hypothesis strategies for the control plane's messages, made from their declared bounds."""

import msgspec.inspect as kinds
from hypothesis import strategies as st


def valid(annotation):
    return _values(kinds.type_info(annotation))


def _values(kind):
    match kind:
        case kinds.StructType():
            return st.builds(kind.cls, **{field.name: _values(field.type) for field in kind.fields})
        case kinds.UnionType():
            return st.one_of(*map(_values, kind.types))
        case kinds.IntType():
            return st.integers(kind.ge, kind.le)
        case kinds.FloatType():
            low = kind.gt if kind.ge is None else kind.ge
            return st.floats(low, kind.le, exclude_min=kind.ge is None)
        case kinds.StrType():
            return st.text(max_size=8)
        case kinds.BytesType():
            return st.binary(min_size=kind.min_length or 0, max_size=8)
        case kinds.LiteralType():
            return st.sampled_from(kind.values)
        case kinds.TupleType():
            return st.tuples(*map(_values, kind.item_types))
        case kinds.VarTupleType():
            items = _values(kind.item_type)
            return st.lists(items, min_size=kind.min_length or 0, max_size=3).map(tuple)
        case kinds.DictType():
            return st.dictionaries(_values(kind.key_type), _values(kind.value_type), max_size=2)
    return {
        kinds.BoolType: st.booleans(),
        kinds.NoneType: st.none(),
    }[type(kind)]
