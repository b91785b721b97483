"""Reading the pages of one QIDO-RS search. The functions raise TransferFailed."""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from xcwado.consumer.finding.rad129 import STUDY, patient_in, query_of
from xcwado.consumer.finding.server import MAX_PAGES, SearchServer, ServerResponse
from xcwado.consumer.outcome import TransferFailed
from xcwado.consumer.waiting import run_blocking
from xcwado.dicom.header import Patient
from xcwado.dicomweb.media import parse_media_type
from xcwado.dicomweb.metadata import JSON
from xcwado.dicomweb.multipart import MultipartError
from xcwado.dicomweb.search.results import TOO_MANY, PageSize, Result, ResultReader, text_of
from xcwado.dicomweb.warnings import says_more

_PAGE = 500
_SLICE_BYTES = 64 * 1024


class QidoAnswer(NamedTuple):
    """The results of a search, or of one of its pages."""

    results: list[Result]
    warnings: list[str]  # why it may lack something, other than that there are later pages
    says_more: bool = False


async def all_results(server: SearchServer, path: str, keys: Mapping[str, str], unique: str) -> QidoAnswer:
    """Run a search whose results differ in the tag `unique`.

    Any page may be cut silently, so it reads until one adds nothing.
    """
    name, most = server.name, server.limits.search_depth
    kind = "SearchForStudies" if unique == STUDY else "SearchForInstances"
    found: dict[tuple[str, Patient | None], Result] = {}
    warnings: dict[str, None] = {}
    size, offset, last_count, more = PageSize(_PAGE, _PAGE), 0, 0, False
    for _ in range(MAX_PAGES):
        limit = size.limit
        paging = {"limit": limit} | ({"offset": offset} if offset else {})
        try:
            page = await one_page(server, f"{path}?{query_of({**keys, **paging})}", kind)
        except TransferFailed as error:
            if error.status in TOO_MANY and size.lower(limit):
                continue
            if not offset:
                raise
            if not more and error.status in (400, 404, 416):  # there was no need of this offset
                return QidoAnswer(list(found.values()), list(warnings))
            raise TransferFailed(f"a later page failed: {error}") from None
        size.accepted(limit)
        warnings.update(dict.fromkeys(page.warnings))
        if not all(text_of(result, unique) for result in page.results):
            raise TransferFailed(f"{name} sent a result without its UID")
        before, count = len(found), len(page.results)
        found.update(((text_of(result, unique), patient_in(result)), result) for result in page.results)
        if len(found) == before:
            if page.says_more or (count and more):
                warnings["it has more results, but does not give the next page"] = None
            return QidoAnswer(list(found.values()), list(warnings))
        if len(found) > most:
            break
        offset, last_count, more = offset + count, count, page.says_more or count in (limit, last_count)
    raise TransferFailed(f"{name} has more than {most:,} results or {MAX_PAGES:,} pages")


async def one_page(server: SearchServer, target: str, kind: str, transaction: str = "RAD-129") -> QidoAnswer:
    with server.recorded(transaction, kind, target=target) as request:
        response = await server.get(request, target, JSON)
        results = await run_blocking(server.runtime, partial(_read, server, response))
    more = any(map(says_more, response.warnings))
    if response.incomplete or (response.status == 206 and not response.warnings):
        return QidoAnswer(results, response.warnings or [f"it is partial ({response.status})"], more)
    return QidoAnswer(results, [each for each in response.warnings if not says_more(each)], more)


def _read(server: SearchServer, response: ServerResponse) -> list[Result]:
    name, limits, body = server.name, server.limits, response.body
    reader = ResultReader(parse_media_type(response.content_type), limits.result_bytes)
    results: list[Result] = []
    try:
        for start in range(0, len(body), _SLICE_BYTES):
            end = start + _SLICE_BYTES
            results += reader.feed(body[start:end], last=end >= len(body))
            if len(results) > limits.search_depth:
                raise TransferFailed(f"{name} has more than {limits.search_depth:,} results")
    except MultipartError as error:
        raise TransferFailed(f"{name} sent a malformed answer: {error}") from None
    return results
