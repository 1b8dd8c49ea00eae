"""Sends the bytes that a Python expression gives to a control socket, and prints the answer."""

import contextlib
import os
import socket
import sys

folder, name = os.path.split(sys.argv[1])
os.chdir(folder)
with socket.socket(socket.AF_UNIX) as connection:
    connection.connect(name)
    with contextlib.suppress(ConnectionError):
        connection.sendall(eval(sys.argv[2]))
    print(connection.makefile().readline())
