"""Real videos, made by ffmpeg."""

from tests.support.command import output, run
from tests.support.samba import program

SECONDS = 12
_PICTURE = ["-f", "lavfi", "-i", f"testsrc2=d={SECONDS}:s=160x120:r=10"]
_H264 = ["-c:v", "libx264", "-preset", "ultrafast", "-pix_fmt", "yuv420p", "-g", "10"]
_MASTER = """#EXTM3U
#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="한국어",LANGUAGE="ko",DEFAULT=YES,AUTOSELECT=YES,URI="자막/ko.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=200000,SUBTITLES="s"
low/index.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=400000,SUBTITLES="s"
high/index.m3u8
"""
_SUBTITLES = f"#EXTM3U\n#EXT-X-TARGETDURATION:{SECONDS}\n#EXTINF:{SECONDS},\n../ko.vtt\n#EXT-X-ENDLIST\n"


def ffmpeg(*arguments):
    return output(run(program("ffmpeg"), "-v", "error", *arguments, env={"http_proxy": ""}))


def make_film(path):
    """A minute of noise, which is too large for a browser to fetch ahead."""
    picture = "nullsrc=d=60:s=320x240:r=5,noise=alls=100:allf=t"
    ffmpeg("-f", "lavfi", "-i", picture, *_H264, "-crf", "1", "-movflags", "+faststart", "-f", "mp4", path)


def make_hls(folder):
    """Two variants in folders of their own, and subtitles."""
    for variant, quality in (("low", 35), ("high", 25)):
        (folder / variant).mkdir(parents=True)
        packaging = ["-hls_time", "1", "-hls_playlist_type", "vod", folder / variant / "index.m3u8"]
        ffmpeg(*_PICTURE, *_H264, "-crf", quality, *packaging)
    (folder / "자막").mkdir()
    (folder / "자막/ko.m3u8").write_text(_SUBTITLES)
    (folder / "ko.vtt").write_text(f"WEBVTT\n\n00:00.000 --> 00:{SECONDS}.000\n안녕하세요\n")
    (folder / "master.m3u8").write_text(_MASTER)
    return folder / "master.m3u8"


def make_dash(folder):
    folder.mkdir(parents=True)
    ffmpeg(*_PICTURE, *_H264, "-seg_duration", "1", folder / "manifest.mpd")
    return folder / "manifest.mpd"
