package table

import (
	"os"

	"golang.org/x/sys/unix"
)

// open maps all of a file, with os.O_RDONLY or os.O_RDWR. Call close, also after an error.
func (f *mappedFile) open(path string, mode int) (err error) {
	if f.file, err = os.OpenFile(path, mode|unix.O_NONBLOCK, 0); err != nil {
		return err
	}
	if f.info, err = f.file.Stat(); err != nil {
		return err
	}
	protection := unix.PROT_READ
	if mode == os.O_RDWR {
		protection |= unix.PROT_WRITE
	}
	f.data, err = unix.Mmap(int(f.file.Fd()), 0, int(f.info.Size()), protection, unix.MAP_SHARED)
	return err
}

// close ignores errors, because nothing is buffered and nothing could be done about one.
func (f *mappedFile) close() {
	if f.data != nil {
		_ = unix.Munmap(f.data)
	}
	if f.file != nil {
		_ = f.file.Close()
	}
}

// lockByte takes a lock that belongs to the open file, and so also keeps out other readers in this process.
func lockByte(file *os.File, offset int64) bool {
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: offset, Len: 1}) == nil
}

func unlockByte(file *os.File, offset int64) {
	_ = unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK, Start: offset, Len: 1})
}
