import json
import random

import pytest
import torch

from examples.experiments import corridor
from examples.experiments.crowd import ROOM, Games, Wishes, closest_approach
from examples.experiments.settings import BadSetting
from examples.experiments.tracks import cut_windows, read_tracks

from .helpers import close, tensor
from .test_examples import experiment

ROWS = [(0, 1, 0.5, -1), (10, 1, 1.5, 2), (10, 2, 3, 4.25)]


def written(tmp_path, text, encoding="utf-8"):
    (tmp_path / "tracks.txt").write_bytes(text.encode(encoding))
    return tmp_path / "tracks.txt"


@pytest.mark.parametrize("separator", ["\t", " ", "   ", ",", ", ", ";", " ; ", ",\t"])
@pytest.mark.parametrize("has_header", [False, True])
def test_tracks_as_people_save_them(separator, has_header, tmp_path):
    rows = [("frame", "id", "x", "y")] * has_header + [(), *ROWS[::-1], ()]
    lines = [separator.join(map(str, row)) for row in rows]
    expected = {1: {0: (0.5, -1), 10: (1.5, 2)}, 2: {10: (3, 4.25)}}
    for end, encoding in (
        ("\n", "utf-8"),
        ("\r\n", "utf-8-sig"),
        ("\r\n", "utf-16"),
        ("\r", "ascii"),
    ):
        assert read_tracks(written(tmp_path, end.join(lines), encoding)) == expected


@pytest.mark.parametrize(
    "text",
    [
        "7.0;1;0,5;2,5;",
        "7\t1\t0,5\t2,5",
        '"7","1","0.5","2.5"',
        "# frame person x y\n7 1 .5 25e-1",
        "Pedestrian ID,Frame,X (m),Y (m)\n1,7,0.5,2.5",
        ",frame,id,x,y,kind\n0,7,1,0.5,2.5,adult",
        "sep=;\n# camera 2\nframe;id;x;y\n-;-;m;m\n7;1;0.5;2.5",
        "pos_x,pos_y,ped_id,frame_id\n0.5,2.5,1,7",
    ],
)
def test_spreadsheets_and_other_orders(text, tmp_path):
    assert read_tracks(written(tmp_path, text)) == {1: {7: (0.5, 2.5)}}


@pytest.mark.parametrize(
    "text, frame, x",
    [
        ("1,000\t1\t0.5\t2.5", 1000, 0.5),
        ("1.000;1;0,5;2,5", 1000, 0.5),
        ("1,234,567\t1\t1,000.5\t2.5", 1234567, 1000.5),
        ("1.000\t1\t1.500\t2,5", 1000, 1500),
        ("1.000\t1\t1.500\t2.500", 1, 1.5),
        ("1,000;1;1,500;2,500", 1, 1.5),
    ],
)
def test_the_mark_that_is_not_decimal_parts_thousands(text, frame, x, tmp_path):
    assert read_tracks(written(tmp_path, text)) == {1: {frame: (x, 2.5)}}


@pytest.mark.parametrize("text", ["1,000\t1\t2\t3", "1.000;1;0,5;2.5"])
def test_a_mark_that_could_be_either_is_refused(text, tmp_path):
    with pytest.raises(BadSetting, match="line 1: .*thousands"):
        read_tracks(written(tmp_path, text))


@pytest.mark.parametrize(
    "row",
    [
        "20 1 x 3",
        "20 1 3",
        "20 1 2 3 4",
        "20,1,,3",
        "20 1 nan 3",
        "0.5 1 2 3",
        "a b c d",
        "0 1 2 3",
    ],
)
def test_a_bad_row_is_named(row, tmp_path):
    with pytest.raises(BadSetting, match=r"tracks\.txt, line 3: "):
        read_tracks(written(tmp_path, f"0 1 2 3\n\n{row}\n"))


def test_a_spreadsheets_error_is_no_comment(tmp_path):
    with pytest.raises(BadSetting, match="line 1: "):
        read_tracks(written(tmp_path, "#DIV/0!\t1\t2\t3"))


def test_a_gap_ends_a_track():
    frames = {1: [0, 10, 20, 40, 50, 60, 70], 2: [40, 50, 60]}
    tracks = {person: {f: (person, f) for f in own} for person, own in frames.items()}
    starts = [window[:, 0].tolist() for window in cut_windows(tracks, 3, None)]
    assert starts == [[[1, 0]], [[1, 40], [2, 40]], [[1, 50]]]


def test_the_less_firm_gives_way():
    path = tensor([[0, 0], [0.05, 0], [5, 5]])[None, :, None].expand(1, 3, 2, 2)
    wishes, present = Wishes(path[:, :, 0], path, tensor([[3, 1, 1]])), torch.ones(1, 3).bool()
    found = Games(2, 0.4)(wishes, present)
    close(found[0, :, :, 0], [[-0.05], [0.2], [5]])
    close(closest_approach(found, present).min(), ROOM)


def write_scene(path, seed):
    """Pairs who walk towards each other, slow down, and step aside."""
    draw, rows = random.Random(seed).uniform, []
    for pair in range(12):
        speed, y = draw(0.4, 0.6), draw(-5, 5)
        for t, side in ((t, side) for t in range(8) for side in (-1, 1)):
            x = side * speed * (0.85**t - 0.85**6) / 0.15
            rows.append((10 * (20 * pair + t), 2 * pair + (side > 0), x, y + side * 0.15 * (t > 4)))
    path.write_text("".join("{}\t{}\t{:.3f}\t{:.3f}\n".format(*row) for row in rows))


def test_training_and_resuming(tmp_path):
    for seed, name in enumerate(["biwi_eth.txt", "biwi_hotel.csv", "extra.txt"]):
        write_scene(tmp_path / name, seed)
    small = f"experiment=pedestrians experiment.data={tmp_path} experiment.batch=16 "
    small += "experiment.game_steps=6 experiment.history=4 problem.horizon=4 experiment.steps="
    metrics = experiment(small + "80", tmp_path / "whole")
    assert list(metrics["scenes"]) == ["eth", "hotel"] and metrics["scenes"]["eth"]["tracks"] == 24
    assert metrics["ade"] < 0.7 * metrics["constant_velocity_ade"]
    assert metrics["collisions"] == 0 < metrics["constant_velocity"]["collisions"]
    assert metrics["solved_share"] == 1 and json.dumps(metrics)
    assert (tmp_path / "whole" / "pedestrians.png").stat().st_size > 10_000
    assert experiment(f"{small}80 resume={tmp_path / 'whole'}", tmp_path / "again") == metrics


def test_a_folder_that_will_not_do_is_named(tmp_path):
    write_scene(tmp_path / "only.txt", 0)
    for data, message in (("null", "a folder of tracks"), (tmp_path, "of two scenes")):
        with pytest.raises(BadSetting, match=f"experiment.data.*{message}"):
            experiment(f"experiment=pedestrians experiment.data={data}", tmp_path / "run")


def test_a_layout_with_the_person_first_and_in_centimetres(tmp_path):
    path, columns = (
        written(tmp_path, "3 10 150 -50 175.8\n"),
        ["person", "frame", "x", "y", "height"],
    )
    assert read_tracks(path, columns, 0.01) == {3: {10: (1.5, -0.5)}}
    with pytest.raises(BadSetting, match="expected 4 columns"):
        read_tracks(path)
    with pytest.raises(BadSetting, match="experiment.columns"):
        read_tracks(path, columns[1:])


def write_corridor(path, seed):
    """People enter at either end, and drift to their right."""
    draw, rows = random.Random(seed).uniform, []
    for person in range(16):
        way, x, speed = (-1) ** person, draw(50, 300), draw(5, 8)
        for t in range(0, 96, 2):
            rows.append(
                (person, 8 * person + t, x + way * 0.01 * t**2, way * (speed * t - 300), 170)
            )
    path.write_text("".join("{} {} {:.1f} {:.1f} {}\n".format(*row) for row in rows))


def test_messages_pool_as_if_each_went_through_the_last_layer():
    torch.manual_seed(0)
    scenes = torch.tensor([0, 0, 0, 0, 0, 1, 1, 2])
    view = corridor.look(torch.randn(8, 4, 2, dtype=torch.float64), scenes, 3, 0.4)
    assert view.is_real.sum(1).tolist() == [3, 3, 3, 3, 3, 1, 1, 0]
    assert (scenes[view.others] == scenes[:, None])[view.is_real].all()
    reader = corridor.Reader(history=4, horizon=2, hidden=5).double()
    messages, scores = reader.meeting(view.pair_features).split(5, -1)
    is_real = view.is_real[..., None]
    scores = scores.masked_fill(~is_real, -30.0)
    shares = scores.softmax(1) * is_real, scores.sigmoid() / 3
    expected = torch.cat([(share * messages).sum(1) for share in shares], -1)
    close(reader._pooled(view, reader.meeting[:-1](view.pair_features)), expected)


def test_counterflow(tmp_path):
    for seed, name in enumerate(["a", "b"]):
        write_corridor(tmp_path / f"run-{name}.txt", seed)
    small = f"experiment=counterflow experiment.data={tmp_path} experiment.steps=80 "
    small += "experiment.game_steps=4 experiment.batch=2 experiment.train=[run-a] experiment.test="
    metrics = experiment(small + "[run-b]", tmp_path / "run")
    assert metrics["solved_share"] == 1 and metrics["near_misses"].keys() >= {"game", "true"}
    assert max(metrics["ade"], metrics["without_game_ade"]) < metrics["constant_velocity_ade"]
    assert (tmp_path / "run" / "counterflow.gif").read_bytes().startswith(b"GIF")
    for test, message in ("[run-c]", "experiment.test has"), ("[run]", "both name"):
        with pytest.raises(BadSetting, match=message):
            experiment(small + test, tmp_path / "run")
