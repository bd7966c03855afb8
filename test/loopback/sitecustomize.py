"""Keeps Python on this machine: in the tests' own process, and through PYTHONPATH in each one that they start.

An attempt to leave is refused before anything is sent. It is also written down, since the caller may swallow the error.
"""

import ipaddress
import os
import socket
import sys
import urllib.parse


def is_local(host):
    host = host.decode() if isinstance(host, bytes) else host
    if host in (None, "", "localhost", socket.gethostname()):
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    return address.is_loopback or address.is_unspecified


def host_in(event, arguments):
    """To connect a datagram socket sends nothing: Dask does so to learn this machine's address."""
    if event == "urllib.Request":  # A proxy on the loopback would hide it from the others.
        return urllib.parse.urlsplit(arguments[0]).hostname
    if event in ("socket.getaddrinfo", "socket.gethostbyname"):
        return arguments[0]
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg"):
        opened, address = arguments
        is_silent = event == "socket.connect" and opened.type == socket.SOCK_DGRAM
        if address and opened.family in (socket.AF_INET, socket.AF_INET6) and not is_silent:
            return address[0]
    return None


def refuse_other_hosts(event, arguments):
    host = host_in(event, arguments)
    if host is not None and not is_local(host):
        with open(os.environ["LOOPBACK_GUARD_LOG"], "a") as log:
            print(event, host, file=log)
        raise PermissionError(f"tests stay on the loopback, and {host} is not on it")


sys.addaudithook(refuse_other_hosts)
