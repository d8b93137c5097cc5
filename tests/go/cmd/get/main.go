// Command get prints the text under each key on its standard input, with one client of the address in its argument.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"

	"warmside"
)

func main() {
	cache, err := warmside.New(warmside.Options{Address: os.Args[1]})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()
	for keys := bufio.NewScanner(os.Stdin); keys.Scan(); {
		if value, err := warmside.Get[string](context.Background(), cache, keys.Text()); err != nil {
			fmt.Println(err)
		} else {
			fmt.Println(value)
		}
	}
}
