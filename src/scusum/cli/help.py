"""How commands read their arguments, and --help in the shell's notation."""

from typing import Any

from typer.core import TyperArgument, TyperCommand, TyperGroup

SETTINGS = "scusum.settings"


def _without_types(parameters: list[Any]) -> list[Any]:
    """Newer releases of typer show Python's types, as in `--follow <bool>`."""
    for each in parameters:
        if isinstance(each, TyperArgument) or each.is_flag:
            each.display_type_rich = lambda ctx: None
    return parameters


class Command(TyperCommand):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        return ["[OPTIONS]", *(str(each.metavar) for each in self.params if isinstance(each, TyperArgument))]


class CommandWithSettings(Command):
    """Puts each `--KEY=VALUE` or `--SECTION.KEY VALUE` that is no flag of its own into `ctx.meta[SETTINGS]`."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        flags = {name for each in self.get_params(ctx) for name in each.opts}
        words, others, ctx.meta[SETTINGS] = list(args), [], []
        while words and words[0] != "--":
            name, equals, value = (word := words.pop(0)).partition("=")
            if not name.startswith("--") or name in flags or not (equals or "." in name):
                others.append(word)
                continue
            if not equals and (not words or words[0].startswith("--")):
                ctx.fail(f"{name} needs a value, as in {name}=VALUE.")
            ctx.meta[SETTINGS].append((name[2:], value if equals else words.pop(0)))
        return super().parse_args(ctx, others + words)


class PlainGroup(TyperGroup):
    def get_params(self, ctx: Any) -> list[Any]:
        return _without_types(super().get_params(ctx))
