import json

import numpy as np
import onnxruntime
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException

from cellgauge.data.screening import screen_log
from cellgauge.features.windows import N_FEATURES, find_windows

INFER = "/v2/models/plelm/infer"
ROW = [0.5] * N_FEATURES
TOKEN = "a-token-for-tests"


@pytest.fixture(scope="module")
def features(bundle, unseen_log):
    manifest = bundle.manifest
    return find_windows(screen_log(unseen_log, manifest.sample_limits), manifest.windows).features[:700]


def expected_outputs(bundle, name, features):
    session = onnxruntime.InferenceSession(bundle.graphs[name])
    names = [output.name for output in session.get_outputs()]
    return dict(zip(names, session.run(names, {"features": features}), strict=True))


def auth():
    """New headers for each call, because tritonclient writes into them."""
    return {"Authorization": f"Bearer {TOKEN}"}


def request(**changes):
    return {"inputs": [{"name": "features", "shape": [1, N_FEATURES], "datatype": "FP64", "data": ROW} | changes]}


def test_tritonclient_gets_what_onnx_runtime_gives(serve, bundle, features):
    service = serve(token=TOKEN)
    with triton.InferenceServerClient(service.url.removeprefix("http://")) as client:
        assert client.is_server_live() and client.is_server_ready()
        assert client.get_server_metadata(auth())["extensions"] == ["binary_tensor_data"]
        assert not client.is_model_ready("absent", headers=auth())
        assert not client.is_model_ready("plelm", "1", auth())
        tensor = triton.InferInput("features", list(features.shape), "FP64")
        for name in bundle.graphs:
            expected = expected_outputs(bundle, name, features)
            assert client.is_model_ready(name, headers=auth()) and client.is_model_ready(name, bundle.id, auth())
            metadata = client.get_model_metadata(name, bundle.id, auth())
            assert metadata["versions"] == [bundle.id]
            assert metadata["inputs"] == [{"name": "features", "datatype": "FP64", "shape": [-1, N_FEATURES]}]
            assert {output["name"]: output["shape"] for output in metadata["outputs"]} == {
                output: [-1, *values.shape[1:]] for output, values in expected.items()
            }
            mixed = [triton.InferRequestedOutput(output, bool(odd % 2)) for odd, output in enumerate(expected)]
            for binary, outputs, version in [(True, None, ""), (False, None, bundle.id), (True, mixed[::-1], "")]:
                tensor.set_data_from_numpy(features, binary_data=binary)
                result = client.infer(name, [tensor], version, outputs, request_id="7", headers=auth())
                assert result.get_response()["id"] == "7" and result.get_response()["model_version"] == bundle.id
                for output, values in expected.items():
                    np.testing.assert_allclose(result.as_numpy(output), values, rtol=1e-9, atol=1e-12)
        with pytest.raises(InferenceServerException, match="no model 'absent'"):
            client.infer("absent", [tensor], headers=auth())
        with pytest.raises(InferenceServerException, match="token"):
            client.infer("plelm", [tensor])
        for packing in ("gzip", "deflate"):
            packed = client.infer(name, [tensor], headers=auth(), request_compression_algorithm=packing)
            for output in expected:
                np.testing.assert_array_equal(packed.as_numpy(output), result.as_numpy(output))


def test_json_is_flat_or_nested_and_mistakes_are_named(serve, bundle, features):
    client, rows = serve().client, features[:3]
    for data in (rows.tolist(), rows.ravel().tolist()):
        body = request(shape=rows.shape, data=data) | {"outputs": [{"name": "soh"}], "parameters": {"other": "x"}}
        [output] = client.post(INFER, json=body).json()["outputs"]
        assert (output["name"], output["shape"], output["datatype"]) == ("soh", [3], "FP64")
        np.testing.assert_allclose(output["data"], expected_outputs(bundle, "plelm", rows)["soh"], rtol=1e-9)

    mistakes = [
        ([], "body"),
        ({}, "inputs"),
        ({"inputs": []}, "one tensor"),
        ({"inputs": request()["inputs"] * 2}, "one tensor"),
        (request(name="x"), "'features'"),
        (request(datatype="FP32"), "FP64"),
        (request(shape=[N_FEATURES]), "shape"),
        (request(shape=[-1, N_FEATURES]), "inputs.0.shape.0"),
        (request(shape=[0, N_FEATURES], data=[]), "shape"),
        (request(shape=[10**30, N_FEATURES]), "shape"),
        (request(data=None), "does not fit"),
        (request(data=ROW[1:]), "does not fit"),
        (request(data=[[value] for value in ROW]), "does not fit"),
        (request(shape=[2, N_FEATURES], data=[ROW, ROW[1:]]), "does not fit"),
        *((request(data=[*ROW[1:], value]), "inputs.0.data.12") for value in ("1", True, None, {})),
        *((request(data=[*ROW[1:], value]), "row 0, column 12") for value in (np.nan, np.inf)),
        (request(data=[1e300] * N_FEATURES), "overflows"),
        (request(parameters={"binary_data_size": 8 * N_FEATURES}), "both"),
        (request() | {"outputs": [{"name": "age"}]}, "soh, soh_std, novelty"),
    ]
    for body, named in mistakes:
        reply = client.post(INFER, content=json.dumps(body))
        assert reply.status_code == 400 and named in reply.json()["error"], body

    head = json.dumps(request(data=None, parameters={"binary_data_size": 8 * N_FEATURES})).encode()
    values = np.array(ROW, "<f8").tobytes()
    for length, tail, named in [
        (len(head), values[:-1], "103 bytes follow"),
        (len(head), np.full(N_FEATURES, np.nan).tobytes(), "finite"),
        (len(head) - 1, values, "Invalid JSON"),
        *((length, values, "Inference-Header-Content-Length") for length in (-1, 10**6, "many")),
    ]:
        reply = client.post(INFER, content=head + tail, headers={"Inference-Header-Content-Length": str(length)})
        assert reply.status_code == 400 and named in reply.json()["error"], length


def test_a_bundle_without_learned_soh_has_no_models(serve, cell_bundle_path):
    reply = serve(bundle=cell_bundle_path).client.get("/v2/models/plelm")
    assert reply.status_code == 404 and "has none" in reply.json()["error"]
