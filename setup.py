from pathlib import Path

from setuptools import find_packages, setup

# For a folder source to render and to decompress.
IMAGES = ["numpy", "Pillow", "pylibjpeg", "pylibjpeg-openjpeg", "pylibjpeg-rle", "pyjpegls"]
# Lossless and 12-bit JPEG. Apart, because it is under the GPL.
JPEG = ["pylibjpeg-libjpeg"]

setup(
    name="xcwado",
    version="0.1.0",
    description="An IHE XC-WADO imaging gateway with mutual TLS and an ATNA audit trail",
    long_description=Path(__file__).with_name("README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    python_requires=">=3.11",
    # twisted/plugins must have no __init__.py, so no discovery finds it.
    packages=[*find_packages(include=["xcwado", "xcwado.*"]), "twisted.plugins"],
    package_data={"xcwado": ["py.typed"], "xcwado.net": ["ffdhe2048.pem"]},
    entry_points={"console_scripts": ["xcwado = xcwado.cli.main:main"]},
    install_requires=[
        "Twisted>=26.10",
        "treq>=26.7",
        "pyOpenSSL>=26.5,<28",
        "cryptography>=51",
        "service-identity>=26.1",
        "pydicom>=3.0.2",
        "PyYAML>=6",
        "httptools>=0.9",
        "joserfc>=1.8",
        "msgspec>=0.19",
        "prometheus-client>=0.27",
        "rich>=15",
    ],
    extras_require={
        "images": IMAGES,
        "jpeg": [*IMAGES, *JPEG],
        "all": [*IMAGES, *JPEG],
        "dev": [
            *IMAGES,
            *JPEG,
            "ruff==0.17.8",
            "mypy==2.4.1",
            "mypy-zope==1.0.17",
            "types-PyYAML",
            "build",
            "lxml",
            "fhirclient",
            "dicomweb-client",
        ],
        # Apart from dev, because it has wheels for few platforms.
        "fuzz": ["atheris>=3"],
    },
)
