"""The options of `kla train`, from YAML files and the command line, with one clear message for each mistake."""

import difflib
import re
from argparse import ArgumentError
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import Namespace
from lightning.pytorch.cli import LightningArgumentParser

import kla
from kla.data.encoding import read_text
from kla.old_formats.config import old_defaults
from kla.storage import check_format

FORMAT_VERSION = 3  # which adds a choice of optimiser and schedule


def named_configs() -> dict[str, Path]:
    """They are inside the package when it is installed, and beside it in a checkout."""
    package = Path(kla.__file__).parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in sorted(folder.rglob("*.yaml"))}


def find_config(name: str) -> Path:
    path, named = Path(name).expanduser(), named_configs()
    if path.is_file():
        return path
    if name.removesuffix(".yaml") in named:
        return named[name.removesuffix(".yaml")]
    raise FileNotFoundError(f"no such config: {name}; give a YAML file, or one of {', '.join(named)}")


class Parser(LightningArgumentParser):
    """Raises ValueError, where its parent prints pages of usage."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:  # a parser inside this one, trying a type
            raise ArgumentError(None, message) from ex
        raise ValueError(_brief(message)) from ex

    def read(self, arguments: Iterable[str], **options: Any) -> Namespace:
        """As `parse_args`, but a config may be a name."""
        expanded: list[str] = []
        rest = iter(arguments)
        for argument in rest:
            option, equals, value = argument.partition("=")
            if option in ("--config", "-c"):
                text = self._config_text(find_config(value if equals else next(rest, "")))
                expanded += old_defaults(yaml.safe_load(text))
                argument = f"--config={text}"
            elif option.startswith("--") and option not in self._option_string_actions:
                self._check_key(option[2:], "unknown option --")
            expanded.append(argument)
        return self.parse_args(expanded, **options)

    def _keys(self) -> set[str]:
        return {action.dest for action in self._actions if not action.dest.endswith("help")}

    def _check_key(self, key: str, message: str) -> None:
        """What lies below a known option, such as a logger's arguments, is for jsonargparse to judge."""
        keys, groups = self._keys(), ("model", "data", "trainer")
        is_misspelt = message.endswith("--") and "." not in key.rstrip("+") and "_" in key
        if (key.rstrip("+") in keys and not is_misspelt) or any(
            key.startswith(f"{known}.") for known in keys if known not in groups
        ):
            return
        same_name = [known for known in sorted(keys) if known.split(".")[-1] == key.split(".")[-1]]
        close = same_name or difflib.get_close_matches(key, keys, 1, 0.75)
        if close and message.endswith("--") and "." not in close[0]:
            close = [close[0].replace("_", "-")]
        raise ValueError(f"{message}{key}; " + (f"did you mean {close[0]}?" if close else "see kla train --help"))

    def _config_text(self, path: Path) -> str:
        """The file's text, checked one option at a time so that a fault has its line."""
        text = read_text(path, option="a byte-order mark")
        try:
            root = yaml.compose(text, yaml.SafeLoader)
            if root is None:
                raise ValueError(f"{path} is empty: it sets no option")
            self._check_node(root, "", path, set())
        except yaml.YAMLError as error:
            mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", None)
            raise ValueError(f"{path}{f', line {mark.line + 1}' if mark else ''}: {_brief(problem or error)}") from None
        return text + "\n"

    def _check_node(self, node: yaml.Node, prefix: str, path: Path, seen: set[str]) -> None:
        if not isinstance(node, yaml.MappingNode):
            what = f"options under {prefix[:-1]}" if prefix else "options"
            raise ValueError(f"{path}, line {node.start_mark.line + 1}: expected {what}, each as 'key: value'")
        for name, value in node.value:
            key, where = f"{prefix}{name.value}", f"{path}, line {name.start_mark.line + 1}: "
            if key in seen:
                raise ValueError(f"{where}{key} is set twice")
            seen.add(key)
            if key in ("model", "data", "trainer"):
                self._check_node(value, f"{key}.", path, seen)
            elif key == "format_version":
                check_format(yaml.safe_load(yaml.serialize(value)), FORMAT_VERSION, str(path))
            elif name.value != "<<":
                self._check_key(key, f"{where}unknown key ")
                if value.value == "" and value.tag.endswith(":null"):
                    raise ValueError(f"{where}{key} has no value; give it one, or delete the line")
                alone = yaml.MappingNode(node.tag, [(yaml.ScalarNode(name.tag, key), value)])
                try:
                    self.parse_string(yaml.serialize(alone), defaults=False, _skip_validation=True)
                except ValueError as error:
                    raise ValueError(f"{where}{error}") from None


def _brief(message: object) -> str:
    text = " ".join(re.sub(r"<class '([\w.]+)'>", r"\1", str(message)).split())
    if unknown := re.search(r"task.*class_path '([\w.]+)': Option '(\w+)' is not accepted", text):
        return f"the task has no option {unknown[2]}; see kla train --task.help {unknown[1]}"
    text = re.sub(r'^Parser key "([^"]+)":', r"\1:", text)
    if union := re.match(r"(\S+): Does not validate .*? Subtypes: \[(\w+), NoneType\] .* Given value: (.{,60})$", text):
        return f"{union[1]}: expected {union[2]} or null, got {union[3]}"
    return text if len(text) < 400 else f"{text[:200]} ... {text[-200:]}"
