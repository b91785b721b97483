"""An encoding that expat does not know is bad input. The same exception from a handler is a bug."""

from xml.parsers import expat

from twisted.trial.unittest import SynchronousTestCase

from xcwado.batching import XmlFeeder
from xcwado.config.settings import Limits
from xcwado.dicomweb.documents import is_passive_xml
from xcwado.dicomweb.metadata import XML, header_reader
from xcwado.dicomweb.search.native import from_xml
from xcwado.xds.soap.envelope import EnvelopeReader, SoapFault


class Encodings(SynchronousTestCase):
    def test_an_unknown_one_is_bad_input_to_every_reader(self):
        for name in (b"nonesuch", b"shift_jis", b"hex", b"idna"):
            document = b'<?xml version="1.0" encoding="%b"?><NativeDicomModel/>' % name
            self.assertFalse(is_passive_xml([document]))
            self.assertRaises(ValueError, from_xml, document)
            reader = header_reader(XML, 1000)
            reader.feed(document)
            self.assertIsNone(reader.finish().patient)
            fault = self.assertRaises(SoapFault, EnvelopeReader(None, Limits()).feed, document)
            self.assertIn("encoding", fault.cause)

    def test_the_error_of_a_handler_is_not_hidden(self):
        for error in (KeyError, IndexError, ValueError):

            def broken(*_, error=error):
                raise error

            parser = expat.ParserCreate()
            parser.StartElementHandler = broken
            self.assertRaises(error, XmlFeeder(parser).feed, b"<a/>", last=True)
            self.patch(EnvelopeReader, "_element_started", broken)
            self.assertRaises(error, EnvelopeReader(None, Limits()).feed, b"<a/>", last=True)
