"""Which frames of which instances become pictures."""

from collections.abc import Iterator, Sequence
from itertools import chain

from xcwado.backends.folder.answer import Answer, Part, multipart, opened, path_of
from xcwado.backends.folder.forms import Omissions
from xcwado.backends.folder.snapshot import Subset
from xcwado.backends.folder.stored import Instance
from xcwado.config.settings import Limits
from xcwado.dicomweb.dataset.image import Image, main_image
from xcwado.dicomweb.dataset.pixels import Pixels
from xcwado.dicomweb.dataset.reader import DataSet
from xcwado.dicomweb.display.attributes import Attributes, Gathered, gather
from xcwado.dicomweb.display.picture import encoded
from xcwado.dicomweb.display.samples import Array, as_array, obstacle
from xcwado.dicomweb.display.tones import displayed
from xcwado.dicomweb.rendering import Format, Options, Viewport, lay_out
from xcwado.refusal import Refusal

_THUMBNAIL = Viewport(128, 128)


class Gallery:
    def __init__(self, limits: Limits, numbers: Sequence[int], options: Options, chosen: Format) -> None:
        """`numbers` are the frames that the URL names; without any, an instance shows its first."""
        self._limits = limits
        self._numbers = numbers
        self._options = options
        self._format = chosen

    def rendered(self, instances: Sequence[Instance]) -> Answer:
        omissions = Omissions("instance")
        shown = Subset(instances, lambda instance: self._image(instance, omissions))
        if not shown:
            raise omissions.refusal
        return self._answer(self._all_parts(shown), shown, omissions.warning)

    def _all_parts(self, shown: Sequence[Instance]) -> Iterator[Part]:
        for instance in shown:
            omissions = Omissions("instance")
            if (image := self._image(instance, omissions)) is None:
                raise omissions.refusal
            yield from self._parts(instance, image, self._numbers, self._options)

    def thumbnail(self, instances: Sequence[Instance]) -> Answer:
        """From the middle of the first series that has an image, since the ends often show only air."""
        series: dict[str, list[Instance]] = {}
        for instance in instances:
            series.setdefault(instance.series, []).append(instance)
        options = self._options._replace(viewport=self._options.viewport or _THUMBNAIL)
        omissions = Omissions("instance")
        for members in series.values():
            middle = len(members) // 2
            for instance in members[middle:] + members[:middle]:
                if image := self._image(instance, omissions):
                    return self._answer(self._parts(instance, image, self._numbers[:1], options), [instance])
        raise omissions.refusal

    def _image(self, instance: Instance, omissions: Omissions) -> Image | None:
        """If it can be shown, to judge by the header: the status goes out before most frames are read."""
        with opened(instance) as file:
            image = main_image(DataSet(file, self._limits.dicom_depth))
        if image is None:
            omissions.add("it holds no image")
            return None
        if max(self._numbers, default=1) > image.frames:
            raise Refusal(404, "the instance does not have that many frames")
        if reason := obstacle(image, self._limits.frame_bytes):
            omissions.add(reason)
            return None
        lay_out(image.columns, image.rows, self._options.viewport)  # for its refusal
        return image

    def _parts(
        self, instance: Instance, image: Image, numbers: Sequence[int], options: Options
    ) -> Iterator[Part]:
        with opened(instance) as file:
            gathered = gather(DataSet(file, self._limits.dicom_depth), numbers or [1])
        path, layout = path_of(instance), lay_out(image.columns, image.rows, options.viewport)
        media_type = self._format.media_type
        for number in numbers or [1]:
            picture = encoded(
                self._levels(instance, image, gathered, number), layout, media_type, options.quality
            )
            location = path and (f"{path}/frames/{number}/rendered" if numbers else f"{path}/rendered")
            yield Part(media_type, [picture], location, len(picture))

    def _levels(self, instance: Instance, image: Image, gathered: Gathered, number: int) -> Array:
        with opened(instance) as file:
            data = DataSet(file, self._limits.dicom_depth)
            pixels = as_array(image, Pixels(data, image, self._limits.frame_bytes).plain_frame(number - 1))
            return displayed(image, pixels, Attributes(data, gathered), number, self._options.window)

    def _answer(self, parts: Iterator[Part], shown: Sequence[Instance], warning: str = "") -> Answer:
        first = next(parts)  # now, so that a failure is a status and not a broken transfer
        if self._format.multipart:
            return Answer(*multipart(first.content_type, chain([first], parts)), shown, warning)
        length = [(b"content-length", str(first.length).encode())]
        return Answer(first.content_type, iter(first.pieces), shown, warning, length)
