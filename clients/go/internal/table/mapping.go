package table

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"

	"github.com/zeebo/xxh3"
)

const (
	tableName  = "warmside.table"
	stampsName = "warmside.stamps"
)

// A mapping is one table and its stamps, in this process's memory.
type mapping struct {
	*table
	stamps *stamps

	tableFile, stampsFile mappedFile
}

type mappedFile struct {
	file *os.File
	info fs.FileInfo
	data []byte
}

// openMapping returns an error if the reader must not use the files.
func openMapping(folder, namespace string, clockID uint64) (_ *mapping, err error) {
	m := new(mapping)
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if isFault(recover()) {
			err = errors.New("a file has been truncated")
		}
		if err != nil {
			m.close()
		}
	}()
	if err = m.tableFile.open(filepath.Join(folder, tableName), os.O_RDONLY); err != nil {
		return nil, err
	}
	if m.table, err = newTable(m.tableFile.data, namespace, clockID); err != nil {
		return nil, err
	}
	if err = m.stampsFile.open(filepath.Join(folder, stampsName), os.O_RDWR); err != nil {
		return nil, err
	}
	if m.stamps, err = newStamps(m.stampsFile.file, m.stampsFile.data, m.table, namespace); err != nil {
		return nil, err
	}
	return m, nil
}

// isAt reports whether the folder still has this table.
func (m *mapping) isAt(folder string) bool {
	info, err := os.Stat(filepath.Join(folder, tableName))
	return err == nil && os.SameFile(info, m.tableFile.info)
}

// close also frees the lanes. Nobody may be reading.
func (m *mapping) close() {
	m.tableFile.close()
	m.stampsFile.close()
}

// isFault takes the result of recover. It reports whether that is a memory fault, and passes any other panic on.
// A fault comes from a file that was truncated, or from a page for which its file system has no room.
func isFault(recovered any) bool {
	_, ok := recovered.(interface{ Addr() uintptr })
	if recovered != nil && !ok {
		panic(recovered)
	}
	return ok
}

// ownClockID identifies this process's CLOCK_BOOTTIME. It fails on systems other than Linux.
func ownClockID() (uint64, error) {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return 0, err
	}
	offsets, err := os.ReadFile("/proc/self/timens_offsets")
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return 0, err
	}
	return clockID(boot, offsets), nil
}

func clockID(boot, offsets []byte) uint64 { return xxh3.Hash(append(boot, offsets...)) }
