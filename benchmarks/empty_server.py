"""The baseline for the webhook and the sidecar: it parses the request and agrees. empty_server.py PORT [CERT KEY]"""

import ssl
import sys

from aiohttp import web


async def agree(request: web.Request) -> web.Response:
    body = await request.json()
    if "request" not in body:
        return web.json_response({"NodeNames": body["NodeNames"]} if request.path == "/filter" else [])
    response = {"uid": body["request"]["uid"], "allowed": True}
    return web.json_response({"apiVersion": "admission.k8s.io/v1", "kind": "AdmissionReview", "response": response})


if __name__ == "__main__":
    app, tls = web.Application(), None
    app.add_routes([web.post("/{verb}", agree)])
    if sys.argv[2:]:
        tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        tls.load_cert_chain(*sys.argv[2:4])
    web.run_app(app, host="127.0.0.1", port=int(sys.argv[1]), ssl_context=tls, access_log=None, print=None)
