"""A griffe extension that gives each public name the signature that Python sees.

Read from the source, an Equinox module has no arguments, and a default is the name of a constant.
Annotations are left out, since most of them name types that are not public.
"""

import importlib
import inspect

import griffe

KINDS = {kind.name.upper(): kind for kind in griffe.ParameterKind}


class RealSignatures(griffe.Extension):
    def on_package(self, *, pkg, **_):
        for module in (pkg, pkg["core"], pkg["plot"]):
            imported = importlib.import_module(module.path)
            for name in imported.__all__:
                restate(target(module[name]), getattr(imported, name))


def target(described):
    return described.final_target if described.is_alias else described


def restate(described, value):
    if described.is_attribute:
        described.annotation = described.value = None
    elif described.is_function:
        arguments = inspect.signature(value).parameters.values()
        described.parameters, described.returns = (
            griffe.Parameters(*map(parameter, arguments)),
            None,
        )
    elif described.is_class and not issubclass(value, Exception):
        described.set_member("__init__", griffe.Function("__init__"))
        for name, member in described.all_members.items():
            if name == "__init__" or not name.startswith("_"):
                restate(target(member), getattr(value, name, None))
    if described.docstring:
        described.docstring.parsed = [*map(retitled, described.docstring.parsed)]


def retitled(section):
    """In this manual a parameter is something to be estimated. A function has one result."""
    if isinstance(section, griffe.DocstringSectionParameters):
        section.title = "Arguments:"
    if isinstance(section, griffe.DocstringSectionReturns):
        return griffe.DocstringSectionText(f"**Returns:** {section.value[0].description}")
    return section


def parameter(argument):
    value = argument.default
    default = None if value is argument.empty else getattr(value, "__name__", repr(value))
    return griffe.Parameter(argument.name, kind=KINDS[argument.kind.name], default=default)
