"""A peer on a plain kernel L2CAP socket: peer.py listen|connect OWN_ADDRESS [PEER_ADDRESS].

It sends each line of stdin, in hex, as one SDU, and prints each SDU that it receives in hex.
"""
import contextlib
import ctypes
import os
import socket
import struct
import sys
import threading

AF_BLUETOOTH, LE_PUBLIC, PSM = 31, 1, 0x00C1
SOL_BLUETOOTH, BT_RCVMTU = 274, 13
libc = ctypes.CDLL(None, use_errno=True)


def checked(result):
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result


def address(mac, psm):
    """Python's own socket addresses have no field for the LE address type."""
    packed = struct.pack("<HH6sHBx", AF_BLUETOOTH, psm, bytes.fromhex(mac.replace(":", ""))[::-1], 0, LE_PUBLIC)
    return packed, len(packed)


role, own, *peer = sys.argv[1:]
fd = checked(libc.socket(AF_BLUETOOTH, socket.SOCK_SEQPACKET, 0))
checked(libc.bind(fd, *address(own, PSM if role == "listen" else 0)))
checked(libc.setsockopt(fd, SOL_BLUETOOTH, BT_RCVMTU, struct.pack("<H", 1000), 2))
if role == "listen":
    checked(libc.listen(fd, 1))
    print("listening", file=sys.stderr, flush=True)
    fd = checked(libc.accept(fd, None, None))
else:
    checked(libc.connect(fd, *address(peer[0], PSM)))


def send_all():
    for line in sys.stdin:
        os.write(fd, bytes.fromhex(line))


threading.Thread(target=send_all, daemon=True).start()
with contextlib.suppress(ConnectionResetError):
    while sdu := os.read(fd, 65536):
        print(sdu.hex(), flush=True)
