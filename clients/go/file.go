package warmside

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	pb "warmside/gen/warmside/v1"
)

const (
	// originWakeTime is how long a server waits, by default, for an origin whose disks are asleep.
	originWakeTime = 30 * time.Second
	// Read fetches little after a seek, and twice as much each time that it goes on in order.
	minFetchBytes = 64 << 10
	maxFetchBytes = 4 << 20
)

// A File is one version of a file at the origin. It is an [io.ReadSeekCloser] and an [io.ReaderAt].
// If that version is gone, a read fails with [ErrConflict]: it never mixes two versions.
//
// Read and Seek are for one goroutine at a time. The other methods are safe for concurrent use.
type File struct {
	client *Client
	ctx    context.Context
	cancel context.CancelCauseFunc
	info   *pb.FileInfo
	path   string
	stale  bool

	offset       int64
	buffer       []byte
	bufferOffset int64
}

// Open opens a file by its path from the origin's root, and counts a view. The context also governs all its reads.
func (c *Client) Open(ctx context.Context, path string) (*File, error) {
	if err := checkNames("path", path); err != nil {
		return nil, err
	}
	statCtx, cancel := context.WithTimeout(ctx, c.conn.timeout+originWakeTime)
	defer cancel()
	reply, err := c.files.Stat(statCtx, &pb.StatRequest{Path: path, View: pb.View_VIEW_OPEN})
	if err != nil {
		return nil, err
	}
	f := &File{client: c, path: path, info: reply.GetStatus().GetFile(), stale: reply.GetStatus().GetStale()}
	f.ctx, f.cancel = context.WithCancelCause(ctx)
	return f, nil
}

// Size returns the file's length in bytes.
func (f *File) Size() int64 { return int64(f.info.GetSize()) }

// Version returns a text that changes whenever the content does. All hosts agree on it, so it can be an ETag.
func (f *File) Version() string { return f.info.GetVersion() }

// ModTime returns when the file was last changed.
func (f *File) ModTime() time.Time { return f.info.GetModifyTime().AsTime() }

// Stale reports whether the origin was unreachable, so that this is the host's copy and may be old.
func (f *File) Stale() bool { return f.stale }

// Read implements [io.Reader].
func (f *File) Read(p []byte) (int, error) {
	if err := f.interruption(); err != nil || len(p) == 0 {
		return 0, err
	}
	if f.offset >= f.Size() {
		return 0, io.EOF
	}
	if end := f.bufferOffset + int64(len(f.buffer)); f.offset < f.bufferOffset || f.offset >= end {
		size, ahead := max(len(p), minFetchBytes), 0
		if f.offset == end && len(f.buffer) > 0 {
			size, ahead = max(size, 2*len(f.buffer)), maxFetchBytes
		}
		size = int(min(int64(size), maxFetchBytes, f.Size()-f.offset))
		buffer := slices.Grow(f.buffer[:0], size)[:size]
		n, err := f.fetch(buffer, f.offset, ahead)
		f.buffer, f.bufferOffset = buffer[:n], f.offset
		if n == 0 {
			return 0, err
		}
	}
	n := copy(p, f.buffer[f.offset-f.bufferOffset:])
	f.offset += int64(n)
	return n, nil
}

// ReadAt implements [io.ReaderAt]. Each call is one request, with no buffer.
func (f *File) ReadAt(p []byte, offset int64) (int, error) {
	if err := f.interruption(); err != nil {
		return 0, err
	}
	if offset < 0 {
		return 0, invalid("the offset %d is negative", offset)
	}
	n, err := f.fetch(p[:min(int64(len(p)), max(0, f.Size()-offset))], offset, 0)
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// Seek implements [io.Seeker]. It makes no request.
func (f *File) Seek(offset int64, whence int) (int64, error) {
	if err := f.interruption(); err != nil {
		return 0, err
	}
	switch whence {
	case io.SeekStart:
	case io.SeekCurrent:
		offset += f.offset
	case io.SeekEnd:
		offset += f.Size()
	default:
		return 0, invalid("whence is 0, 1 or 2, but this is %d", whence)
	}
	if offset < 0 {
		return 0, invalid("the offset %d is negative", offset)
	}
	f.offset = offset
	return offset, nil
}

// Close ends any read in flight. Later calls fail with [ErrClosed]. Closing again does nothing.
func (f *File) Close() error {
	f.cancel(ErrClosed)
	return nil
}

func (f *File) interruption() error {
	if context.Cause(f.ctx) == ErrClosed {
		return ErrClosed
	}
	return f.client.conn.interruption(f.ctx)
}

// fetch fills p from the offset. It resumes a broken stream while it makes progress, and waits for a sidecar to start.
func (f *File) fetch(p []byte, offset int64, ahead int) (filled int, _ error) {
	var brokenAt, lastTry time.Time
	for filled < len(p) {
		n, err := f.readRange(p[filled:], offset+int64(filled), ahead)
		if filled += n; err == nil {
			break
		}
		if n > 0 || lastTry.IsZero() {
			brokenAt, lastTry = time.Now(), time.Now().Add(restartTime)
		}
		var failure *Error
		if errors.As(err, &failure) && failure.isStarting && time.Since(brokenAt) < f.client.conn.timeout-restartTime {
			lastTry = time.Now().Add(restartTime)
		}
		mayPass := errors.Is(err, ErrUnavailable) && !errors.Is(err, ErrPathUnavailable) && !errors.Is(err, errSilent)
		if !mayPass || time.Now().After(lastTry) || !f.client.conn.pause(f.ctx, retryPause) {
			if stop := f.interruption(); stop != nil {
				err = stop
			}
			return filled, err
		}
	}
	return filled, nil
}

// readRange fills p from one stream.
func (f *File) readRange(p []byte, offset int64, ahead int) (filled int, _ error) {
	conn := f.client.conn
	dog := conn.newWatchdog(f.ctx, conn.timeout+originWakeTime)
	defer dog.hangUp()
	request := &pb.ReadRequest{Path: f.path, Pinned: f.info, Offset: uint64(offset), Length: uint64(len(p)), ReadAhead: uint64(ahead)}
	stream, err := f.client.files.Read(dog.ctx, request, schedule{once: true})
	if err != nil {
		return 0, dog.blame(err)
	}
	for {
		piece, err := stream.Recv()
		switch {
		case err != nil && filled == len(p):
			return filled, nil
		case err == io.EOF:
			return filled, fmt.Errorf("%w: the read of %q ended early", ErrUnavailable, f.path)
		case err != nil:
			return filled, dog.blame(err)
		case piece.GetOffset() != uint64(offset)+uint64(filled) || xxh3.Hash(piece.GetData()) != piece.GetChecksum():
			return filled, fmt.Errorf("%w: %q at offset %d", ErrDamaged, f.path, offset+int64(filled))
		}
		filled += copy(p[filled:], piece.GetData())
		dog.feed()
	}
}
