package tests

import (
	"context"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/iotest"

	"warmside"
)

var _ io.ReadSeekCloser = (*warmside.File)(nil)

// put writes a file at the origin, and returns its path.
func put(t *testing.T, name string, content []byte) string {
	t.Helper()
	return ask[string](t, "import base64; put(given[0], base64.b64decode(given[1]))", name, content)
}

func TestAFileIsAReaderASeekerAndAReaderAt(t *testing.T) {
	c := connect(t, sidecar)
	for name, size := range map[string]int{"empty": 0, "영화 #1.bin": 100} {
		content := randomBytes(size)
		file := must(c.Open(t.Context(), put(t, name, content)))
		check(t, iotest.TestReader(file, content))
		failsWith(t, errorOf(file.Seek(-1, io.SeekStart)), warmside.ErrInvalidArgument)
		equal(t, errorOf(file.ReadAt(make([]byte, 1), 1<<40)), io.EOF)
		check(t, file.Close())
		failsWith(t, errorOf(file.Read(make([]byte, 1))), fs.ErrClosed)
	}
	failsWith(t, errorOf(c.Open(t.Context(), namespace+"/absent")), fs.ErrNotExist)
	failsWith(t, errorOf(c.Open(t.Context(), "a//b")), warmside.ErrInvalidArgument)
}

func TestALargeFileAndItsRanges(t *testing.T) {
	content := randomBytes(9<<20 + 5)
	path := put(t, "film.mp4", content)
	for _, address := range []string{sidecar, server} {
		ctx, cancel := context.WithCancel(t.Context())
		file := must(connect(t, address).Open(ctx, path))
		equal(t, file.Size(), int64(len(content)))
		equal(t, file.Version(), ask[string](t, "b.files.stat(given[0]).version", path))
		equal(t, must(io.ReadAll(file)), content)

		request, response := httptest.NewRequest("GET", "/", nil), httptest.NewRecorder()
		request.Header.Set("Range", "bytes=1000000-2199999")
		http.ServeContent(response, request, path, file.ModTime(), file)
		equal(t, response.Code, http.StatusPartialContent)
		equal(t, response.Body.Bytes(), content[1_000_000:2_200_000])

		cancel()
		failsWith(t, errorOf(io.ReadAll(file)), context.Canceled)
	}
}

func TestAFileThatChangesIsAConflict(t *testing.T) {
	c, content := connect(t, sidecar), randomBytes(6<<20)
	file := must(c.Open(t.Context(), put(t, "f", content)))
	must(file.Read(make([]byte, 10)))
	path := put(t, "f", []byte("shorter"))
	rest, err := io.ReadAll(file)
	failsWith(t, err, warmside.ErrConflict)
	equal(t, rest, content[10:][:len(rest)])
	equal(t, string(must(io.ReadAll(must(c.Open(t.Context(), path))))), "shorter")
}

func TestAnOpenFileOutlastsARestart(t *testing.T) {
	c, content := ownHost(t, ""), randomBytes(1<<20)
	file := must(c.Open(t.Context(), put(t, "f", content)))
	must(file.Read(make([]byte, 10)))
	python(t, "own.child.stop(); own.start()")
	equal(t, must(io.ReadAll(file)), content[10:])
}
