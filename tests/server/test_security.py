import socket

import pytest
from pydantic import ValidationError

from service.api.examples import EXAMPLES
from service.api.http.endpoints import ENDPOINTS, OPEN_PATHS
from service.api.http.server import require_safe_address
from service.errors import InvalidInputError
from service.runtime.logs import safe_trace
from service.runtime.settings import Settings
from tests.support.calls import changed, example
from tests.support.server import Server

SETTINGS = {"api_keys": "red:key-r1, red:key-r2,blue:key-b1,key-plain", "log_level": "debug"}


def key(value):
    return {"headers": {"Authorization": f"Bearer {value}"}}


def test_every_route_but_the_open_ones_needs_a_key(server):
    for endpoint in (endpoint for group in ENDPOINTS.values() for endpoint in group):
        response = server.client.request(endpoint.method, endpoint.path.replace("{id}", "x"))
        assert response.status_code == (200 if endpoint.path in OPEN_PATHS else 401)
    assert server.client.get("/docs").status_code == 200


@pytest.mark.parametrize(
    "header", ["Bearer key-r", "Bearer red:key-r1", "Basic key-r1", "Bearer", "key-r1"]
)
def test_wrong_keys(server, header):
    response = server.post("/optimize", example("long_only"), headers={"Authorization": header})
    assert (response.json()["code"], response.headers["www-authenticate"]) == (
        "unauthorized",
        "Bearer",
    )


def test_the_key_is_checked_before_the_body_is_read(server):
    with socket.create_connection(("127.0.0.1", server.port), timeout=10) as connection:
        connection.sendall(b"POST /optimize HTTP/1.1\r\nHost: x\r\nContent-Length: 999999\r\n\r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 401")


def test_tenants_see_only_their_own_and_keep_it_through_a_rotation(server):
    model = server.post("/risk-models", EXAMPLES["store_risk_model"], **key("key-r1"))
    job = server.post("/backtests", EXAMPLES["submit_backtest"], **key("key-r1"))
    server.finished(job.json()["id"], **key("key-r2"))
    places = [
        model.headers["location"],
        *(job.headers["location"] + end for end in ("", "/result", "/report")),
    ]
    request = EXAMPLES["optimize"] | {"risk_model": {"id": model.json()["id"]}}
    assert server.post("/optimize", request, **key("key-r2")).status_code == 200
    for stranger in ("key-b1", "key-plain"):
        assert server.post("/optimize", request, **key(stranger)).status_code == 404
        assert {server.client.get(place, **key(stranger)).status_code for place in places} == {404}
        assert {
            server.client.delete(place, **key(stranger)).status_code for place in places[:2]
        } == {404}
    with Server(server.log_path.parent, api_keys="red:key-r3") as rotated:
        assert {rotated.client.get(place, **key("key-r3")).status_code for place in places} == {200}
        assert rotated.client.get(places[0], **key("key-r1")).status_code == 401


def test_holdings_forecasts_and_keys_stay_out_of_logs_and_metrics(server):
    request = changed(example("markowitz_plus_plus"), "/assets/0", "SECRETCO")
    request = changed(
        changed(request, "/portfolio/weights/0", 0.31415926), "/forecast/mean/0", 0.00271828
    )
    for case in (
        request,
        changed(request, "/assets/1", "SECRETCO"),
        changed(request, "/limits/0/max", 0.1),
    ):
        server.post("/optimize?token=key-b1", case, **key("key-r1"))
    server.post("/SECRETCO", b'{"SECRETCO', **key("key-r1"))
    server.post("/optimize", b'{"SECRETCO', **key("key-wrong"))
    seen = server.client.get("/metrics", **key("key-r1")).text + server.log_path.read_text()
    assert "infeasible" in seen
    assert not [secret for secret in ("SECRETCO", "31415926", "271828", "key-") if secret in seen]


def test_a_trace_has_places_and_no_message():
    with pytest.raises(KeyError) as caught:
        {}["SECRETCO"]
    assert "test_security.py" in safe_trace(caught.value)
    assert "SECRETCO" not in safe_trace(caught.value)


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "192.0.2.1"])
def test_other_addresses_need_keys_or_an_opt_out(host):
    """The decision alone is tested: nothing listens or connects."""
    with pytest.raises(InvalidInputError, match="MARKOWITZ_API_KEYS"):
        require_safe_address(Settings(host=host))
    require_safe_address(Settings(host=host, api_keys="k"))
    require_safe_address(Settings(host=host, allow_unauthenticated=True))
    assert Settings().host == "127.0.0.1"


@pytest.mark.parametrize("keys", ["red:", ",", "red:hush,blue:hush"])
def test_bad_key_settings_are_refused_without_being_shown(keys):
    with pytest.raises(ValidationError) as caught:
        Settings(api_keys=keys)
    assert "hush" not in str(caught.value)
