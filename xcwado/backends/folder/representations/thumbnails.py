"""The thumbnail resource: one small picture, which does not identify the patient (PS3.18 10.4.3.3.4).

It needs numpy and Pillow.
"""

from collections.abc import Iterator, Sequence
from itertools import chain, groupby

from xcwado.backends.folder.representations.base import (
    Omissions,
    Representation,
    RepresentationPart,
    RepresentationRequest,
    open_data_set,
)
from xcwado.backends.folder.representations.frames import check_numbers
from xcwado.backends.folder.representations.pictures import FrameRenderer
from xcwado.backends.folder.representations.rendition import Rendition, rendered_reply
from xcwado.backends.folder.stored import StoredInstance
from xcwado.dicom.dataset.memory import MemoryClaim
from xcwado.dicom.display.identifying import IdentityRisk, identity_risk
from xcwado.dicom.display.picture import encode_picture, placeholder
from xcwado.dicom.pixels.image import main_image
from xcwado.dicomweb.rendering import LARGEST_THUMBNAIL, RenderOptions, check_profile, choose_format, lay_out

_WITHHELD = "The thumbnail is an icon, since the image may identify the patient."
_LARGEST_WITHOUT_TEXT = 128  # pixels a side; no screen with a name on it is as small


def thumbnail(
    request: RepresentationRequest, numbers: Sequence[int], options: RenderOptions
) -> Representation:
    """The first of frames `numbers`, from the middle of the first series: its ends often show only air.

    An image that may have small text is blurred. One that may identify its patient even so is passed over,
    and if no other is left, the reply is an icon.
    """
    chosen = choose_format(request.accept, several=False)
    check_profile(request.parameters, chosen.media_type)
    renderer, omissions = FrameRenderer(request, numbers[:1], options), Omissions(request)
    rendition: Rendition | None = None
    withheld: StoredInstance | None = None

    def can_be_shown(instance: StoredInstance) -> bool:
        nonlocal rendition, withheld
        with open_data_set(instance, request.limits) as data:
            if (image := main_image(data)) is None:
                omissions.add("it holds no image")
                return False
            check_numbers(image, numbers)
            if (risk := identity_risk(data)) is IdentityRisk.HIGH:
                omissions.add("its image may identify the patient")
                withheld = withheld or instance
                return False
            blurred = (
                risk is IdentityRisk.SMALL_TEXT and max(image.rows, image.columns) > _LARGEST_WITHOUT_TEXT
            )
            rendition = renderer.rendition(instance, data, image, blurred=blurred)
        return True

    candidates = _from_the_middles(request.instances)
    for instance in candidates:
        if omissions.passes(instance, can_be_shown) and rendition is not None:
            reply = rendered_reply(request, rendition, _parts(request, instance, rendition), [instance])
            return reply._replace(substitutes=candidates)
    if withheld is None or request.sample:
        raise omissions.error
    side = LARGEST_THUMBNAIL
    layout = lay_out(side, side, options.viewport)
    icon = encode_picture(placeholder(side), layout, chosen.media_type, options.quality)
    parts = [RepresentationPart(chosen.media_type, [icon], request.resource.path, len(icon))]
    reply = rendered_reply(request, Rendition(chosen, lambda _: iter(parts)), parts, [withheld])
    return reply._replace(notes=[_WITHHELD])


def _parts(
    request: RepresentationRequest, instance: StoredInstance, rendition: Rendition
) -> Iterator[RepresentationPart | MemoryClaim]:
    with open_data_set(instance, request.limits) as data:
        for part in rendition.parts(data):
            yield part if isinstance(part, MemoryClaim) else part._replace(location=request.resource.path)


def _from_the_middles(instances: Sequence[StoredInstance]) -> Iterator[StoredInstance]:
    """Each series in turn, from its middle to its end and then from its start."""
    start = 0
    for count in [sum(1 for _ in series) for _, series in groupby(each.series for each in instances)]:
        middle, stop = start + count // 2, start + count
        for position in chain(range(middle, stop), range(start, middle)):
            yield instances[position]
        start = stop
