"""The page's socket: opening it, saying why that failed, and the address to type into a browser."""

import errno
import ipaddress
import os
import socket

from stream.config.service import Address
from stream.sinks.base import SendError

CHOOSE = "with --web or [web] listen"


def open_sockets(address: Address) -> list[socket.socket]:
    """Listen at each address that the host stands for. Raises SendError. Looking a name up may block."""
    try:
        found = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise _refusal(address, errno.EADDRNOTAVAIL, str(error)) from error
    sockets = []
    problems = []
    for family, _, _, _, place in dict.fromkeys(found):
        try:
            sockets.append(socket.create_server(place, family=family))
        except OSError as error:
            problems.append(error.errno or 0)
    # A name such as localhost may also stand for an IPv6 address that this computer lacks.
    if errno.EADDRINUSE in problems or not sockets:
        for opened in sockets:
            opened.close()
        number = errno.EADDRINUSE if errno.EADDRINUSE in problems else problems[0]
        raise _refusal(address, number, os.strerror(number))
    return sockets


def try_address(address: Address) -> None:
    """Raise SendError unless the page could listen there now."""
    for opened in open_sockets(address):
        opened.close()


def page_url(address: Address, name: str | None = None) -> str:
    """The address to open. One that stands for every interface gets `name`, by default this computer's."""
    try:
        everywhere = ipaddress.ip_address(address.host).is_unspecified
    except ValueError:
        everywhere = False
    name = name or f"{socket.gethostname().partition('.')[0]}.local"
    return f"http://{address._replace(host=name) if everywhere else address}/"


def _refusal(address: Address, number: int, reason: str) -> SendError:
    problems = {
        errno.EADDRINUSE: (
            f"port {address.port} is in use. Stop the program that holds it, which may be another packlens, "
            f"or choose another port {CHOOSE}."
        ),
        errno.EACCES: f"port {address.port} needs privileges. Choose one above 1023 {CHOOSE}.",
        errno.EADDRNOTAVAIL: (
            f"{address.host} is not an address of this computer. Give 0.0.0.0:{address.port} {CHOOSE} "
            "to serve every network that it is on."
        ),
    }
    problem = problems.get(number, f"{reason}. Choose another address {CHOOSE}.")
    error = SendError(f"The live page cannot be served at {address}: {problem}", "unreachable")
    error.cause = number
    return error
