"""Which files a playlist plays."""

import posixpath

from hypothesis import given
from hypothesis import strategies as st

from warmside_sidecar.files.playlists import ANY_NUMBER, fill_numbers, tracks_of

HLS = """\ufeff#EXTM3U\r
#EXT-X-KEY:METHOD=AES-128,URI="key.bin"\r
#EXT-X-MAP:URI="init.mp4"\r
# URI="a comment"\r
\r
  b%20c.m4s?token=1  \r
#EXT-X-BYTERANGE:10@0\r
../all.ts\r
#EXT-X-BYTERANGE:10@10\r
../all.ts\r
https://ads.example.com/a.ts\r
/rooted.ts\r
../../../outside.ts\r
"""
DASH = """<MPD xmlns="urn:mpeg:dash:schema:mpd:2011"><BaseURL>media/</BaseURL><Period>
<AdaptationSet><SegmentTemplate initialization="$RepresentationID$/init.mp4" media="$Bandwidth%05d$/$Time$.m4s"/>
  <Representation id="v1" bandwidth="80"/>
  <Representation id="v2"><SegmentTemplate media="$$$Number%03d$.m4s"/></Representation>
</AdaptationSet>
<AdaptationSet>
  <Representation>
    <SegmentList><Initialization sourceURL="i.mp4"/><SegmentURL media="1.m4s"/></SegmentList>
  </Representation>
  <Representation><BaseURL>ko.vtt</BaseURL></Representation>
  <Representation><BaseURL>https://cdn.example.com/a.mp4</BaseURL></Representation>
</AdaptationSet></Period></MPD>"""


def test_hls():
    assert tracks_of("t/v/a.m3u8", HLS.encode()) == [["t/v/key.bin", "t/v/init.mp4", "t/v/b c.m4s", "t/all.ts"]]


def test_dash():
    assert tracks_of("t/a.MPD", DASH.encode()) == [
        ["t/media/v1/init.mp4", f"t/media/00080/{ANY_NUMBER}.m4s"],
        ["t/media/v2/init.mp4", f"t/media/${ANY_NUMBER}.m4s"],
        ["t/media/i.mp4", "t/media/1.m4s"],
        ["t/media/ko.vtt"],
    ]
    assert fill_numbers(f"s{ANY_NUMBER}.ts", ["s10.ts", "s9.ts", "s.ts", "s1xts"]) == ["s9.ts", "s10.ts"]


@given(
    st.sampled_from([("a/b.m3u8", HLS), ("a/b.mpd", DASH)]), st.integers(0, 600), st.text('./%2Ee$[:<"\n', max_size=9)
)
def test_a_damaged_playlist_names_nothing_outside_the_origin(playlist, at, damage):
    name, text = playlist
    for track in tracks_of(name, (text[:at] + damage + text[at:]).encode()):
        assert all(posixpath.normpath(f"/origin/{path}").startswith("/origin") for path in track)


def test_a_half_copied_playlist():
    assert tracks_of("a.m3u8", b"a.ts" + b"\n " * 1_000_000 + bytes(1_000_000)) == [["a.ts"]]
