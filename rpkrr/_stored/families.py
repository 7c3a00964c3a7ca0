"""The stored form of a family, which names its link."""

from typing import Any

from rpkrr._families.distributions import DISTRIBUTIONS
from rpkrr._families.families import Family
from rpkrr._stored.forms import VALUE, Form, record


def _family(name: str, link: str, **parameters: Any) -> Family:
    links = [known.name for known in DISTRIBUTIONS[name].links]
    return Family(name, other_link=links.index(link), **parameters)


_LINK = Form(lambda link: link.name, str)
FAMILY = record(_family, "name theta power phi", link=_LINK, power_held=VALUE.at("held"))
