"""Drives an FTP server with ftplib. Arguments: the port, and for TLS the authority's certificate."""

import ftplib
import io
import os
import socket
import ssl
import sys

port, *authority = sys.argv[1:]
resumed = []


class ResumingFtp(ftplib.FTP_TLS):
    """Offers the control connection's TLS session on each data connection, as FileZilla does."""

    def ntransfercmd(self, command, rest=None):
        data, size = ftplib.FTP.ntransfercmd(self, command, rest)
        data = self.context.wrap_socket(data, server_hostname=self.host, session=self.sock.session)
        resumed.append(data.session_reused)
        return data, size


def connect(version=None):
    ftp = ftplib.FTP()
    if version:
        context = ssl.create_default_context(cafile=authority[0])
        context.maximum_version = version
        ftp = ResumingFtp(context=context)
    ftp.connect("127.0.0.1", int(port), timeout=40)
    ftp.login("ada", "pw-ada")
    if version:
        ftp.prot_p()
    return ftp


def download(ftp, name, rest=None):
    chunks = []
    ftp.retrbinary(f"RETR {name}", chunks.append, rest=rest)
    return b"".join(chunks)


def tour(ftp):
    content = os.urandom(700_000)
    assert ftp.mkd('a "b"') == '/a "b"'
    ftp.cwd('a "b"')
    assert ftp.pwd() == '/a "b"'
    assert ftp.nlst() == []
    ftp.storbinary("STOR é.bin", io.BytesIO(content))
    ftp.storbinary("STOR empty", io.BytesIO())
    assert ftp.size("é.bin") == len(content)
    assert download(ftp, "é.bin") == content
    assert download(ftp, "é.bin", rest=1000) == content[1000:]
    ftp.storlines("STOR text", io.BytesIO(b"one\ntwo\n"))
    assert download(ftp, "text") == b"one\ntwo\n"
    ftp.rename("text", "renamed")
    sizes = {name: facts["size"] for name, facts in ftp.mlsd(facts=["size"])}
    assert sizes == {"é.bin": "700000", "empty": "0", "renamed": "8"}, sizes
    for name in sizes:
        ftp.delete(name)
    ftp.cwd("..")
    ftp.rmd('a "b"')


def abort(ftp):
    """Both ways in which clients send an abort as urgent data."""
    ftp.voidcmd("TYPE I")
    with ftp.transfercmd("RETR large"):
        assert ftp.abort().startswith("426")
        assert ftp.getresp().startswith("226")
    with ftp.transfercmd("RETR large"):
        ftp.sock.sendall(b"\xff\xf4\xff", socket.MSG_OOB)
        ftp.sock.sendall(b"\xf2ABOR\r\n")
        assert ftp.getmultiline().startswith("426")
        assert ftp.getresp().startswith("226")


for version in [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3] if authority else [None]:
    for passive in [True, False]:
        with connect(version) as ftp:
            ftp.set_pasv(passive)
            tour(ftp)
            if not version:
                abort(ftp)
print(f"resumed {sum(resumed)} of {len(resumed)}")
