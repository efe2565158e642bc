"""XML, parsed with bounds on nesting and on entities, and without fetching anything."""

from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from fe_refuge.refuge.meshfiles import limits
from fe_refuge.refuge.meshfiles.contents import damaged
from fe_refuge.support.errors import InputError


def parse_xml(text: str) -> Element:
    builder, parser, depth = TreeBuilder(), expat.ParserCreate(), 0
    uses = text.count("&")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        depth += 1
        limits.check_size(depth, limits.NESTING, "levels of XML elements")
        builder.start(tag, attributes)

    def end(tag: str) -> None:
        nonlocal depth
        depth -= 1
        builder.end(tag)

    def declare(name: str, is_parameter: bool, value: str | None, *_: str | None) -> None:
        if is_parameter or value is None or "&" in value:
            raise InputError(
                f"the XML entity '{name}' refers to another entity or file. Write its text out."
            )
        limits.check_size(uses * len(value), limits.ENTITY_CHARACTERS, "characters of XML entities")

    def skip(name: str, _: bool) -> None:
        raise damaged(f"the XML entity '{name}' is not declared")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = builder.data
    parser.EntityDeclHandler, parser.SkippedEntityHandler = declare, skip
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise damaged(f"its XML is not well formed ({error})") from None
    return builder.close()


def child(parent: Element, tag: str) -> Element:
    found = parent.find(tag)
    if found is None:
        raise damaged(f"<{parent.tag}> has no {tag}")
    return found
