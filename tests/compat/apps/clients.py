"""Threaded programs on client libraries. No call can end until all of them are under way.

Usage: clients.py NAME ARGUMENT. Prints the most OS threads that it saw.
"""

import http.server
import os
import ssl
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

CROWD = 60
counts = []


def in_a_crowd(call):
    def counted(number):
        result = call(number)
        counts.append(len(os.listdir("/proc/self/task")))
        return result

    with ThreadPoolExecutor(CROWD) as pool:
        assert list(pool.map(counted, range(CROWD))) == list(range(CROWD))


def https_server(certificate):
    meeting = threading.Barrier(CROWD, timeout=100)

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            meeting.wait()
            self.send_response_only(200)
            self.send_header("Content-Length", len(self.path) - 1)
            self.end_headers()
            self.wfile.write(self.path[1:].encode())

    class Server(http.server.ThreadingHTTPServer):
        request_queue_size = CROWD

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.load_cert_chain(certificate)
    server = Server(("127.0.0.1", 0), Handler)
    server.socket = context.wrap_socket(server.socket, server_side=True)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    return f"https://localhost:{server.server_port}"


def use_requests(certificate):
    import requests

    url = https_server(certificate)
    in_a_crowd(lambda n: int(requests.get(f"{url}/{n}", verify=certificate, timeout=100).text))


def use_httpx(certificate):
    import httpx

    url, context = https_server(certificate), ssl.create_default_context(cafile=certificate)
    with httpx.Client(verify=context, timeout=100, trust_env=False) as client:
        in_a_crowd(lambda number: int(client.get(f"{url}/{number}").text))


def use_redis(path):
    import redis

    def call(number):
        if store.incr("arrived") == CROWD:
            for other in range(CROWD):
                store.rpush(f"for {other}", other)
        return int(store.blpop(f"for {number}", 100)[1])

    with redis.Redis(unix_socket_path=path, socket_timeout=200, max_connections=CROWD) as store:
        in_a_crowd(call)


def use_psycopg(folder):
    import psycopg

    def connect():
        return psycopg.connect(host=folder, user="postgres", autocommit=True)

    def call(number):
        with connect() as connection:
            query = "select %s::int, pg_advisory_lock_shared(1)"
            return connection.execute(query, [number]).fetchone()[0]

    def open_when_all_wait():
        while gate.execute("select count(*) from pg_locks where not granted").fetchone()[0] < CROWD:
            pass
        gate.close()

    gate = connect()
    gate.execute("select pg_advisory_lock(1)")
    threading.Thread(target=open_when_all_wait).start()
    in_a_crowd(call)


globals()[f"use_{sys.argv[1]}"](sys.argv[2])
print(max(counts))
